import type { Log } from "../../base/log.ts";
import { type Cancel, type Clock, every } from "../../base/time/clock.ts";
import type { Reader, RowOf, Transaction } from "../../store/sql.ts";
import { type BusyTopic, type LaneChange, selectTopics, type Topic, Watcher } from "../../store/watcher.ts";
import type { Audience } from "./connection/protocol.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";
import { notifyConsumers, WaitingConsumers } from "./waiting_consumers.ts";
import type { PostgresWriteSession } from "./write_session.ts";

/** Those whose changes reach only the hubs that they concern. The slow poll covers for a hub that died with one. */
const BUSY_TOPICS = ["outbox", "inbox", "own"] as const;
const POLL_MS = { topics: 2000, busyTopics: 10_000 };

const notifyHolders = postgresSql(
  `SELECT pg_notify(current_schema() || '_' || member, '') FROM tunnels
   WHERE peer IN (SELECT value FROM json_each(?)) AND member <> ?`,
  ["text", "int"],
);

/**
 * Hears of other processes' commits through NOTIFY. A message for a peer is announced only to the hub that holds its
 * tunnel, and a change in the inbox only to hubs where a consumer waits on its channel.
 */
export class PostgresWatcher extends Watcher {
  // Notifications keep the caches fresh. This only bounds what a slow one can cost.
  protected readonly freshMs = 20;
  readonly #moved = new Set<string>();
  readonly #unannounced = { peers: new Set<string>(), inboxLanes: new Set<number>() };
  /** Whether the next look need not read the topics. */
  #knowsTopics = false;
  readonly #consumers: WaitingConsumers;

  constructor(private readonly link: ServerLink, private readonly reader: Reader, clock: Clock, log: Log) {
    super(clock, log);
    this.#consumers = new WaitingConsumers(link, clock);
    this.stops.push(
      every(clock, POLL_MS.topics, () => this.#consumers.forgetIdle()),
      link.notified.add((audience, payload) => this.#onNotified(audience, payload)),
      // A database that was put back may show the same versions for other contents.
      link.connected.add(() => this.versions.clear()),
      link.upOrDown.add(() => this.#wakeBusy(BUSY_TOPICS, false)),
      every(clock, POLL_MS.busyTopics, () => this.#wakeBusy(BUSY_TOPICS)),
    );
    this.poll(POLL_MS.topics);
    this.check();
  }

  override listen(topic: Topic, listener: () => void, channels?: readonly string[]): Cancel {
    const cancels = [super.listen(topic, listener), ...topic === "inbox" ? [this.#consumers.add(channels)] : []];
    return () => cancels.forEach((cancel) => cancel());
  }

  announce(tx: Transaction, topic: BusyTopic, change: LaneChange): void {
    if (topic === "inbox") return void this.#unannounced.inboxLanes.add(change.lane);
    this.#unannounced.peers.add(change.peer!);
    tx.afterCommit(() => this.#moved.add(topic));
  }

  /** The hub that has received a message handles it. A command leaves that to the hubs. */
  override announceOwn(tx: Transaction): void {
    if (this.link.settings.hub === null) super.announceOwn(tx);
    else tx.afterCommit(() => this.#moved.add("own"));
  }

  /** Adds what has been announced to the transaction that is about to commit. */
  notify(tx: Transaction, session: PostgresWriteSession, nowTick: number): void {
    const { peers, inboxLanes } = this.#unannounced;
    if (inboxLanes.size > 0) {
      // The poll tells a waiting consumer of a longer lease before it ends.
      const soonTick = nowTick + POLL_MS.busyTopics + POLL_MS.topics;
      const offered = session.enqueue(notifyConsumers, JSON.stringify([...inboxLanes]), soonTick);
      tx.afterCommit(() => {
        if (offered.rows.length > 0) this.#moved.add("inbox");
      });
    }
    if (peers.size > 0) tx.queue(notifyHolders, JSON.stringify([...peers]), this.link.settings.member);
    peers.clear();
    inboxLanes.clear();
  }

  /** Spares the next look a round trip. */
  takeTopics(topics: readonly RowOf<typeof selectTopics>[]): void {
    for (const topic of this.movedAmong(topics)) this.#moved.add(topic);
    this.#knowsTopics = true;
  }

  protected look(): Set<string> {
    const topics = this.#knowsTopics || !this.link.isUp ? [] : this.reader.all(selectTopics);
    const moved = this.movedAmong(topics).union(this.#moved);
    this.#knowsTopics = false;
    this.#moved.clear();
    return moved;
  }

  #onNotified(audience: Audience, payload: string): void {
    if (audience === "all") this.check();
    else if (audience === "consumers") this.#wakeBusy(["inbox"]);
    // With a payload it is about a tunnel.
    else if (!payload) this.#wakeBusy(["outbox"]);
  }

  #wakeBusy(busy: readonly Topic[], knowsTopics = true): void {
    // Only a waiting consumer has to learn that the database is away.
    for (const topic of busy) if (this.link.isUp || topic === "inbox") this.#moved.add(topic);
    this.#knowsTopics = knowsTopics;
    this.check();
  }
}
