import type { Cancel } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import type { RowOf, Transaction } from "../../store/sql.ts";
import type { SharedTunnel, StreamOrigin, TunnelHolder } from "../../tunnel/hub/other_hubs.ts";
import { postgresSql } from "./dialect.ts";

// How long a stream at another hub has to show that it is alive.
const CHALLENGE_MS = 2500;
const LOOK_AGAIN_MS = 1000;

const OF_OTHERS = "peer = ?1 AND member <> ?2";
const OWN = "peer = ?1 AND member = ?2";
const selectStreams = postgresSql(
  "SELECT member, host, doubted_tick FROM tunnels WHERE peer = ? AND is_running(member) ORDER BY serial",
  ["text"],
  { member: "int", host: "text", doubted_tick: "int?" },
);
const notifyOthers = postgresSql(
  `SELECT pg_notify(current_schema() || '_' || member, peer) FROM tunnels WHERE ${OF_OTHERS}`,
  ["text", "int"],
);
const deleteReplaced = postgresSql(
  `DELETE FROM tunnels WHERE ${OF_OTHERS} AND (instance = ?3 OR NOT is_running(member))`,
  ["text", "int", "text?"],
);
const doubtOthers = postgresSql(`UPDATE tunnels SET doubted_tick = ?3 WHERE ${OF_OTHERS} AND doubted_tick IS NULL`, [
  "text",
  "int",
  "int",
]);
const upsertOwn = postgresSql(
  `INSERT INTO tunnels (peer, member, instance, host) VALUES (?, ?, ?, ?)
   ON CONFLICT (peer, member) DO UPDATE SET instance = excluded.instance, host = excluded.host, doubted_tick = NULL`,
  ["text", "int", "text?", "text"],
);
const clearDoubt = postgresSql(`UPDATE tunnels SET doubted_tick = NULL WHERE ${OWN}`, ["text", "int"]);
const deleteSilent = postgresSql(`DELETE FROM tunnels WHERE ${OF_OTHERS} AND doubted_tick <= ?3`, [
  "text",
  "int",
  "int",
]);
const deleteOwn = postgresSql(`DELETE FROM tunnels WHERE ${OWN}`, ["text", "int"]);

/**
 * One agent's tunnel at this hub. The rule is that of a single hub: an agent that has dialled again takes over at once,
 * a stream that answers is never thrown out, and the oldest of those sends.
 */
export class HeldTunnel implements SharedTunnel {
  maySend = false;
  otherHosts: readonly string[] = [];
  #unsaved: StreamOrigin | undefined;
  #probedTick: number | undefined;
  #cancelLook: Cancel = () => {};
  #isClosed = false;

  constructor(
    private readonly db: Database,
    private readonly member: number,
    private readonly peer: string,
    readonly holder: TunnelHolder,
    private readonly onClose: () => void,
  ) {}

  announce(origin: StreamOrigin): void {
    const { peer, member } = this;
    this.#unsaved = origin;
    this.#change((tx) => {
      tx.queue(deleteReplaced, peer, member, origin.instance ?? null);
      tx.queue(doubtOthers, peer, member, this.db.steady.now());
      tx.queue(upsertOwn, peer, member, origin.instance ?? null, origin.host);
      tx.afterCommit(() => this.#unsaved = undefined);
    });
  }

  /** Acts on what the table says now. */
  look(): void {
    try {
      if (this.#unsaved) this.announce(this.#unsaved);
      else this.#take(this.db.reader.all(selectStreams, this.peer));
    } catch {
      this.#lookAgain();
    }
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelLook();
    this.onClose();
    this.#change((tx) => tx.queue(deleteOwn, this.peer, this.member));
  }

  #change(work: (tx: Transaction) => void): void {
    this.db.write((tx) => {
      tx.queue(notifyOthers, this.peer, this.member);
      work(tx);
      return tx.all(selectStreams, this.peer);
    }).then((streams) => this.#take(streams), () => this.#lookAgain());
  }

  #take(streams: readonly RowOf<typeof selectStreams>[]): void {
    if (this.#isClosed) return;
    const { peer, member } = this;
    const own = streams.find((stream) => stream.member === member);
    if (!own) return this.holder.letGo();
    const others = streams.filter((stream) => stream !== own);
    this.maySend = streams[0] === own;
    this.otherHosts = others.filter(({ doubted_tick }) => doubted_tick === null).map(({ host }) => host);
    this.holder.review();

    if (own.doubted_tick !== null && own.doubted_tick !== this.#probedTick) {
      this.#probedTick = own.doubted_tick;
      this.holder.probe(() => this.#change((tx) => tx.queue(clearDoubt, peer, member)));
    }
    const silentTick = this.db.steady.now() - CHALLENGE_MS;
    if (others.some(({ doubted_tick }) => (doubted_tick ?? Infinity) <= silentTick)) {
      this.#change((tx) => tx.queue(deleteSilent, peer, member, silentTick));
    } else if (others.length > 0) {
      // A hub that dies sends no notification.
      this.#lookAgain();
    }
  }

  #lookAgain(): void {
    this.#cancelLook();
    if (!this.#isClosed) this.#cancelLook = this.db.clock.after(LOOK_AGAIN_MS, () => this.look());
  }
}
