// Accepted messages come by the thousand, so their rows are moved to `outbox_acked` many to a statement.
import { sql, type Transaction } from "../../store/sql.ts";
import type { LaneRange } from "../table/keys.ts";
import { FIRST_KEY, ROW_BYTES } from "../table/message_statements.ts";
import { spanOf } from "../table/runs.ts";
import type { OutboxContext } from "./context.ts";
import { bytesOfRows } from "./new_rows.ts";

const COPY = `INSERT OR IGNORE INTO outbox_acked
  SELECT sequence, lane, message_id, attempts + 1, created_at, size, ?1, span, sizes, first_sequence, members FROM outbox`;
const DELETED = { span: "int", bytes: "int" } as const;
const RETURNING = `RETURNING span, ${ROW_BYTES} AS bytes`;
const IN_RANGE = `WHERE lane = ?2 AND status < 4 AND sequence BETWEEN ?3 AND ?4 AND ${FIRST_KEY.outbox} >= ?3
  AND spool IS NULL`;
const IN_LIST = `WHERE sequence IN (SELECT CAST(value AS INTEGER) FROM json_each(?2))
  AND span = 1 AND +status < 4 AND spool IS NULL`;
const RANGE_PARAMS = ["int", "int", "int", "int"] as const;

const copyRange = sql(`${COPY} ${IN_RANGE}`, RANGE_PARAMS);
const deleteRange = sql(`DELETE FROM outbox ${IN_RANGE} ${RETURNING}`, RANGE_PARAMS, DELETED);
const copyLone = sql(`${COPY} ${IN_LIST}`, ["int", "text"]);
const deleteLone = sql(`DELETE FROM outbox ${IN_LIST} ${RETURNING}`, ["int", "text"], DELETED);
const copyRow = sql(`${COPY} WHERE sequence = ?2`, ["int", "int"]);
// The furthest id stays, by the sequence that ends it. An older one, as of a retried dead letter, would hide a gap.
const countDelivered = sql(
  `UPDATE outbox_lanes SET delivered = delivered + ?1,
     accepted_id = CASE WHEN substr(accepted_id, 25) > substr(?2, 25) THEN accepted_id ELSE ?2 END WHERE id = ?3`,
  ["int", "text", "int"],
);

/** Neighbours in a lane that got the same answer. */
export interface SettledRange extends LaneRange {
  readonly count: number;
  readonly lastId: string;
}

/** Removes accepted messages, all of one lane, and keeps a record of each. */
export function settleAccepted(
  tx: Transaction,
  { table, store }: OutboxContext,
  ranges: readonly SettledRange[],
): void {
  if (ranges.length === 0) return;
  const tick = store.db.steady.now();
  const deleted: { span: number; bytes: number }[] = [];
  // These hold a part of a run, a large message or a dead letter, or a message that has gone.
  const unfinished: LaneRange[] = [];

  const lone = ranges.filter(({ count }) => count === 1);
  if (lone.length > 0) {
    const sequences = JSON.stringify(lone.map(({ first }) => first));
    tx.queue(copyLone, tick, sequences);
    deleted.push(...tx.all(deleteLone, tick, sequences));
    if (deleted.length < lone.length) unfinished.push(...lone);
  }
  for (const range of ranges.filter(({ count }) => count > 1)) {
    const { lane, first, last, count } = range;
    tx.queue(copyRange, tick, lane, first, last);
    const rows = tx.all(deleteRange, tick, lane, first, last);
    deleted.push(...rows);
    if (spanOf(rows) < count) unfinished.push(range);
  }

  const { lane, lastId } = ranges.reduce((a, b) => b.last > a.last ? b : a);
  let delivered = spanOf(deleted);
  if (delivered > 0) table.adjustCounts(tx, lane, -delivered, 0, -bytesOfRows(deleted));
  for (const row of unfinished.flatMap((range) => table.splitRange(tx, range))) {
    tx.queue(copyRow, tick, row.key);
    table.remove(tx, row);
    delivered += row.span;
  }
  if (delivered > 0) tx.queue(countDelivered, delivered, lastId, lane);
}
