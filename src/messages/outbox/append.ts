import { idInSeries } from "../../base/message/message_id.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { intoRuns, packContents } from "../table/runs.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
import type { OutboxContext } from "./context.ts";
import type { FreshRow } from "./fresh.ts";
import { bytesOfRows, insertRows, type NewRow, newRow, type RowContent } from "./new_rows.ts";
import type { SendReceipt } from "./outbox.ts";
import type { StagedMessage } from "./staging.ts";

/** The highest sequence that has been given out. */
export const selectLastSequence = sql("SELECT coalesce(max(last_sequence), 0) AS last FROM outbox_lanes", [], {
  last: "int",
});
const selectLane = sql("SELECT id, last_sequence FROM outbox_lanes WHERE peer = ? AND channel = ?", ["text", "text"], {
  id: "int",
  last_sequence: "int",
});
const growLane = sql(
  "UPDATE outbox_lanes SET waiting = waiting + ?, bytes = bytes + ?, last_sequence = ? WHERE id = ?",
  ["int", "int", "int", "int"],
);

interface AddedMessage extends RowContent {
  readonly lifeMs: number | undefined;
  readonly spool: string | null;
}

/** What one transaction adds to a lane. */
interface LaneAddition extends LaneKey {
  readonly channelTtlMs: number | undefined;
  readonly messages: AddedMessage[];
  lastSequence: number;
}

/** Adds messages to the end of their lanes, inside one transaction. Sequences rise in the order of the calls. */
export class OutboxAppender {
  readonly tick: number;
  readonly #createdAt: number;
  readonly #byPeer = new Map<string, Map<string, LaneAddition>>();
  readonly #series: string;
  #sequence: number;
  #count = 0;

  constructor(private readonly tx: Transaction, private readonly context: OutboxContext) {
    const { clock, steady } = context.store.db;
    this.#createdAt = clock.wallMs();
    this.tick = steady.now();
    this.#sequence = tx.get(selectLastSequence)!.last;
    this.#series = context.epoch.ids.series();
  }

  get isEmpty(): boolean {
    return this.#byPeer.size === 0;
  }

  /** Gives a message its id. Its row is written by `finish`. */
  add({ message: { peer, channel, ttlMs }, content, size, spooled }: StagedMessage): SendReceipt {
    const lane = this.#additionTo(peer, channel);
    const sequence = ++this.#sequence;
    const series = this.#series;
    const id = idInSeries(series, sequence);
    const lifeMs = ttlMs ?? lane.channelTtlMs;
    const spool = spooled?.draft.name ?? null;
    lane.messages.push({ id, sequence, series, previous: lane.lastSequence, size, content, lifeMs, spool });
    lane.lastSequence = sequence;
    this.#count++;
    spooled?.draft.attach(this.tx, spooled.digest);
    return { id, sequence, repeated: false };
  }

  /** Writes the rows, and wakes the tunnel once they are committed. */
  finish(): void {
    const rows: NewRow[] = [];
    for (const lanes of this.#byPeer.values()) {
      for (const lane of lanes.values()) rows.push(...this.#rowsOf(lane));
    }
    insertRows(this.tx, rows);
  }

  #rowsOf(lane: LaneAddition): NewRow[] {
    const { tx, tick, context: { table, wakeups, fresh, store } } = this;
    const createdAt = this.#createdAt;
    const isAwaited = wakeups.isWatched(lane.peer);
    const freshRows: FreshRow[] = [];
    const rows = intoRuns(lane.messages, areAlike, this.#count).map((run) => {
      const { lifeMs, spool, previous } = run[0]!;
      const packed = packContents(run);
      if (isAwaited && lifeMs === undefined && spool === null) {
        const sequences = run.map(({ sequence }) => sequence);
        freshRows.push({ previous: previous!, sequences, series: this.#series, createdAt, packed });
      }
      const expiresTick = lifeMs === undefined ? null : tick + lifeMs;
      return newRow(table.seals, lane, run, packed, { createdAt, createdTick: tick, expiresTick, spool });
    });
    tx.run(growLane, lane.messages.length, bytesOfRows(rows), lane.lastSequence, lane.id);
    store.db.watcher.announce(tx, "outbox", lane.lastSequence - lane.messages[0]!.previous!);
    if (freshRows.length > 0) tx.afterCommit(() => fresh.offer(lane.id, freshRows));
    return rows;
  }

  #additionTo(peer: string, channel: string): LaneAddition {
    const started = this.#byPeer.get(peer)?.get(channel);
    if (started) return started;
    const { tx, context: { table, channels } } = this;
    channels.ensure(tx, channel);
    const known = tx.get(selectLane, peer, channel);
    const addition = {
      id: known?.id ?? table.laneId(tx, peer, channel),
      peer,
      channel,
      channelTtlMs: channels.get(channel)?.ttl_ms ?? undefined,
      messages: [],
      lastSequence: known?.last_sequence ?? 0,
    };
    this.#byPeer.set(peer, (this.#byPeer.get(peer) ?? new Map<string, LaneAddition>()).set(channel, addition));
    return addition;
  }
}

function areAlike(a: AddedMessage, b: AddedMessage): boolean {
  return a.lifeMs === b.lifeMs && a.spool === null && b.spool === null;
}
