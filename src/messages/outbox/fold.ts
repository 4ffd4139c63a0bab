// Messages that came one at a time have a row each. While they wait, as in an outage, they are folded into runs, which
// take half the room and leave several times as fast.
import { epochOf } from "../../base/message/message_id.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { OPENED_BYTES, runCompressor } from "../table/compressed_runs.ts";
import { unlessDamaged } from "../table/damage.ts";
import { membersOf } from "../table/members.ts";
import { ROW_BYTES } from "../table/message_statements.ts";
import { MAX_RUN_BYTES, MAX_SPAN, MAX_SPREAD, packContents } from "../table/runs.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
import type { OutboxContext } from "./context.ts";
import { bytesOfRows, insertRows, newRow, type RowContent } from "./new_rows.ts";

const ROWS_A_STEP = 4 * MAX_SPAN;
// A row with this much is worth its cost as it is.
const SMALL_ROW = { span: MAX_SPAN / 4, bytes: MAX_RUN_BYTES / 10 };
// A message that has waited less is probably about to leave.
const MIN_WAIT_MS = 500;

const selectBacklogs = sql(
  `SELECT id, peer, channel, last_sequence,
     (SELECT created_tick FROM outbox WHERE lane = l.id AND status < 4 ORDER BY sequence LIMIT 1) AS oldest_tick
   FROM outbox_lanes l WHERE waiting >= ${MAX_SPAN}`,
  [],
  { id: "int", peer: "text", channel: "text", last_sequence: "int", oldest_tick: "int?" },
);
// `sealed` is null for a row that must stay as it is. One that anything has happened to may be in the history.
const selectRows = sql(
  `SELECT sequence, message_id, span, size, sizes, members, previous, created_at, created_tick, ${ROW_BYTES} AS bytes,
     ${OPENED_BYTES} AS length,
     iif(status = 1 AND sends = 0 AND updated_at IS NULL AND expires_tick IS NULL AND spool IS NULL
       AND previous IS NOT NULL AND span < ${SMALL_ROW.span} AND ${OPENED_BYTES} < ${SMALL_ROW.bytes}, sealed, NULL) AS sealed
   FROM outbox WHERE lane = ? AND status < 4 AND sequence > ? ORDER BY sequence LIMIT ${ROWS_A_STEP}`,
  ["int", "int"],
  {
    sequence: "int",
    message_id: "text",
    span: "int",
    size: "int",
    sizes: "blob?",
    members: "blob?",
    previous: "int?",
    created_at: "int",
    created_tick: "int",
    bytes: "int",
    length: "int",
    sealed: "blob?",
  },
);
const deleteRows = sql(
  "DELETE FROM outbox WHERE lane = ? AND status < 4 AND sequence BETWEEN ? AND ?",
  ["int", "int", "int"],
);

type StoredRow = RowOf<typeof selectRows>;

/** Folds the small rows of lanes that are not moving. */
export class BacklogFolder {
  /** For each lane: rows up to `through` are done with, and `seen` was its last sequence when it had no more. */
  readonly #progress = new Map<number, { through: number; seen: number }>();

  readonly #startedTick: number;

  constructor(private readonly context: OutboxContext) {
    this.#startedTick = context.store.db.steady.now();
  }

  /** The lanes that may have rows to fold. It only reads. */
  dueLanes(): (LaneKey & { last_sequence: number })[] {
    const { store: { db }, inFlight } = this.context;
    const oldTick = db.steady.now() - MIN_WAIT_MS;
    // Finding out that an old backlog is folded already means reading it, which must not hold up the node's start.
    if (this.#startedTick > oldTick) return [];
    return db.reader.all(selectBacklogs).filter(({ id, last_sequence, oldest_tick }) =>
      (oldest_tick ?? Infinity) <= oldTick && last_sequence !== this.#progress.get(id)?.seen &&
      inFlight.of(id).count === 0
    );
  }

  /** Folds a bounded number of a lane's rows. True if more are left. */
  step(tx: Transaction, lane: LaneKey & { last_sequence: number }): boolean {
    if (this.context.inFlight.of(lane.id).count > 0) return false;
    let { through = 0 } = this.#progress.get(lane.id) ?? {};
    const rows = tx.all(selectRows, lane.id, through);
    const groups = groupsOf(rows);
    // The last group may still grow.
    for (const group of groups.slice(0, -1)) {
      if (group.length > 1) this.#fold(tx, lane, group);
      through = group.at(-1)!.sequence;
    }
    const hasMore = rows.length === ROWS_A_STEP;
    tx.afterCommit(() => this.#progress.set(lane.id, { through, seen: hasMore ? 0 : lane.last_sequence }));
    return hasMore;
  }

  #fold(tx: Transaction, lane: LaneKey, rows: readonly StoredRow[]): void {
    const { table, channels, store } = this.context;
    // A damaged row is left for the delivery loop to report.
    const messages = unlessDamaged(() => this.#open(lane, rows));
    if (!messages) return;
    const { sequence: first, created_at: createdAt, created_tick: createdTick } = rows[0]!;
    const state = { createdAt, createdTick, expiresTick: null, spool: null };
    const packed = packContents(messages);
    // Compressed rows may hold more than they seemed to.
    if (packed.length > MAX_RUN_BYTES) return;
    const compress = runCompressor(store.db.space, channels.get(lane.channel));
    const run = newRow(table.seals, lane, messages, compress(packed, messages), state);
    tx.run(deleteRows, lane.id, first, rows.at(-1)!.sequence);
    insertRows(tx, [run]);
    table.adjustCounts(tx, lane.id, 0, 0, run.bytes - bytesOfRows(rows));
  }

  #open({ peer, channel }: LaneKey, rows: readonly StoredRow[]): RowContent[] {
    const { created_tick: startTick, previous } = rows[0]!;
    const messages: RowContent[] = [];
    let laterMs = 0;
    for (const row of rows) {
      const contents = this.context.table.seals.open({ peer, channel, ...row }, row.sealed!);
      membersOf(row).forEach(({ id, sequence, series, size, laterMs: inRowMs = 0 }, index) => {
        laterMs = Math.max(laterMs, row.created_tick - startTick + inRowMs);
        const content = contents[index]!;
        messages.push({
          id,
          sequence,
          series,
          size,
          laterMs,
          content,
          previous: messages.at(-1)?.sequence ?? previous!,
        });
      });
    }
    return messages;
  }
}

/** Neighbours that fit one run. A row that cannot be folded is a group of its own. */
function groupsOf(rows: readonly StoredRow[]): StoredRow[][] {
  const groups: StoredRow[][] = [];
  let span = 0;
  let bytes = 0;
  for (const row of rows) {
    const group = groups.at(-1);
    span += row.span;
    bytes += row.length;
    if (group && span <= MAX_SPAN && bytes <= MAX_RUN_BYTES && mayJoin(group, row)) {
      group.push(row);
    } else {
      groups.push([row]);
      span = row.span;
      bytes = row.length;
    }
  }
  return groups;
}

function mayJoin(group: readonly StoredRow[], row: StoredRow): boolean {
  const first = group[0]!;
  const last = group.at(-1)!;
  const firstSequence = first.span === 1 ? first.sequence : membersOf(first)[0]?.sequence ?? 0;
  return row.sealed !== null && last.sealed !== null && row.previous === last.sequence &&
    row.sequence - firstSequence < MAX_SPREAD && epochOf(row.message_id) === epochOf(last.message_id) &&
    // A run keeps one time by the calendar, so it must not reach across a change of it.
    Math.abs(row.created_at - row.created_tick - (first.created_at - first.created_tick)) < 1000;
}
