import { MIB } from "../../base/bytes/bytes.ts";
import { MAX_POOLED_BYTES } from "../../base/bytes/pool.ts";
import { idInSeries } from "../../base/message/message_id.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { withConfirmMark } from "../outcomes/outcome.ts";
import { expectsReply } from "../requests/request.ts";
import { type RunCompressor, runCompressor } from "../table/compressed_runs.ts";
import { intoRuns, packContents } from "../table/runs.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
import type { OutboxContext } from "./context.ts";
import { type FreshRow, MAX_FRESH_BYTES } from "./fresh.ts";
import { insertRows, type NewRow, newRow, type RowContent } from "./new_rows.ts";
import type { SendReceipt } from "./outbox.ts";
import type { StagedMessage } from "./staging.ts";

// Sealed rows are a second copy of their messages, so a large batch is written in parts.
const MAX_HELD_BYTES = MIB;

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
  readonly isCountedLater: boolean;
}

/** What one transaction adds to a lane. */
interface LaneAddition extends LaneKey {
  readonly channelTtlMs: number | undefined;
  readonly channelConfirms: boolean;
  readonly compress: RunCompressor;
  readonly messages: AddedMessage[];
  /** Those of `messages` that ask for their outcome. */
  readonly confirmed: AddedMessage[];
  readonly freshRows: FreshRow[];
  lastSequence: number;
  bytes: number;
}

/** Adds messages to the end of their lanes, inside one transaction. Sequences rise in the order of the calls. */
export class OutboxAppender {
  readonly tick: number;
  readonly createdAt: number;
  readonly #byPeer = new Map<string, Map<string, LaneAddition>>();
  readonly #series: string;
  #sequence: number;
  #count = 0;
  #packedBytes = 0;

  constructor(private readonly tx: Transaction, private readonly context: OutboxContext) {
    const { clock, steady } = context.store.db;
    this.createdAt = clock.wallMs();
    this.tick = steady.now();
    this.#sequence = tx.get(selectLastSequence)!.last;
    this.#series = context.epoch.ids.series();
  }

  get isEmpty(): boolean {
    return this.#byPeer.size === 0;
  }

  /** Gives a message its id. Its row is written by `finish`. */
  add(
    { message: { peer, channel, heading, ttlMs, confirm }, content: plain, size, spooled }: StagedMessage,
  ): SendReceipt {
    const lane = this.#additionTo(peer, channel);
    const sequence = ++this.#sequence;
    const series = this.#series;
    const id = idInSeries(series, sequence);
    const lifeMs = ttlMs ?? lane.channelTtlMs;
    const spool = spooled?.draft.name ?? null;
    const isCountedLater = spooled?.isCountedLater ?? false;
    const confirms = confirm || (lane.channelConfirms && !expectsReply(heading));
    const content = confirms ? withConfirmMark(plain) : plain;
    const added = { id, sequence, series, previous: lane.lastSequence, size, content, lifeMs, spool, isCountedLater };
    lane.messages.push(added);
    if (confirms) lane.confirmed.push(added);
    lane.lastSequence = sequence;
    this.#count++;
    if (!isCountedLater) spooled?.draft.attach(this.tx, spooled.digest);
    return { id, sequence, repeated: false };
  }

  /** Writes the rows, and wakes the tunnel once they are committed. */
  finish(): void {
    const { tx, context: { fresh, store, outcomes } } = this;
    const lanes = [...this.#byPeer.values()].flatMap((ofPeer) => [...ofPeer.values()]);
    // In the order of their keys, which keeps the table's pages full.
    const runs = lanes.flatMap((lane) => intoRuns(lane.messages, areAlike, this.#count).map((run) => ({ lane, run })))
      .sort((a, b) => a.run.at(-1)!.sequence - b.run.at(-1)!.sequence);
    let rows: NewRow[] = [];
    let heldBytes = 0;
    for (const { lane, run } of runs) {
      const row = this.#rowOf(lane, run);
      rows.push(row);
      lane.bytes += row.bytes - (run[0]!.isCountedLater ? run[0]!.size : 0);
      heldBytes += row.bytes;
      if (heldBytes < MAX_HELD_BYTES) continue;
      insertRows(tx, rows);
      rows = [];
      heldBytes = 0;
    }
    insertRows(tx, rows);

    for (const { id, peer, messages, confirmed, bytes, lastSequence, freshRows } of lanes) {
      tx.queue(growLane, messages.length, bytes, lastSequence, id);
      if (confirmed.length > 0) outcomes.expect(tx, id, confirmed);
      store.db.watcher.announce(tx, "outbox", { lane: id, peer, growth: lastSequence - messages[0]!.previous! });
      if (freshRows.length > 0) tx.afterCommit(() => fresh.offer(id, freshRows));
    }
  }

  #rowOf(lane: LaneAddition, run: readonly AddedMessage[]): NewRow {
    const { tick, createdAt, context: { table, wakeups } } = this;
    const { lifeMs, spool, previous } = run[0]!;
    const packed = packContents(run);
    this.#packedBytes += packed.length;
    // The intake discards a long content after the commit.
    const isLong = run.length === 1 && packed.length > MAX_POOLED_BYTES;
    const mayBeFresh = lifeMs === undefined && spool === null && !isLong && this.#packedBytes <= MAX_FRESH_BYTES;
    if (mayBeFresh && wakeups.isWatched(lane.peer)) {
      const sequences = run.map(({ sequence }) => sequence);
      lane.freshRows.push({ previous: previous!, sequences, series: this.#series, createdAt, packed });
    }
    const expiresTick = lifeMs === undefined ? null : tick + lifeMs;
    const stored = lane.compress(packed, run);
    return newRow(table.seals, lane, run, stored, { createdAt, createdTick: tick, expiresTick, spool });
  }

  #additionTo(peer: string, channel: string): LaneAddition {
    const started = this.#byPeer.get(peer)?.get(channel);
    if (started) return started;
    const { tx, context: { table, channels, store } } = this;
    channels.ensure(tx, channel);
    const known = tx.get(selectLane, peer, channel);
    const policy = channels.get(channel);
    const addition = {
      id: known?.id ?? table.laneId(tx, peer, channel),
      peer,
      channel,
      channelTtlMs: policy?.ttl_ms ?? undefined,
      channelConfirms: policy?.confirm ?? false,
      compress: runCompressor(store.db.space, policy),
      messages: [],
      confirmed: [],
      freshRows: [],
      bytes: 0,
      lastSequence: known?.last_sequence ?? 0,
    };
    this.#byPeer.set(peer, (this.#byPeer.get(peer) ?? new Map<string, LaneAddition>()).set(channel, addition));
    return addition;
  }
}

function areAlike(a: AddedMessage, b: AddedMessage): boolean {
  return a.lifeMs === b.lifeMs && a.spool === null && b.spool === null;
}
