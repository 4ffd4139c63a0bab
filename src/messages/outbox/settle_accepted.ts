// Accepted messages come by the thousand, so their rows are moved to `outbox_acked` many to a statement.
import { type KeyRange, spanOf } from "../table/runs.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { OutboxContext } from "./context.ts";

const COPY = `INSERT OR IGNORE INTO outbox_acked
  SELECT sequence, lane, message_id, attempts + 1, created_at, size, ?1, span, sizes FROM outbox`;
const DELETE_ORDINARY = "DELETE FROM outbox WHERE spool IS NULL AND +status < 4";

const copyRange = sql(`${COPY} WHERE sequence BETWEEN ?2 AND ?3 AND sequence - span + 1 >= ?2`, ["int", "int", "int"]);
const deleteRange = sql(
  `${DELETE_ORDINARY} AND sequence BETWEEN ?1 AND ?2 AND sequence - span + 1 >= ?1 RETURNING span`,
  ["int", "int"],
  { span: "int" },
);
const copyLone = sql(`${COPY} WHERE sequence IN (SELECT value FROM json_each(?2)) AND span = 1`, ["int", "text"]);
const deleteLone = sql(`${DELETE_ORDINARY} AND sequence IN (SELECT value FROM json_each(?)) AND span = 1`, ["text"]);
const countDelivered = sql(
  "UPDATE outbox_lanes SET waiting = waiting - ?, delivered = delivered + ? WHERE id = ?",
  ["int", "int", "int"],
);

export function settleAccepted(
  tx: Transaction,
  { table, store: { db } }: OutboxContext,
  lane: number,
  ranges: readonly KeyRange[],
): void {
  const tick = db.steady.now();
  // These hold a part of a run, a large message or a dead letter, or a message that has gone.
  const unfinished: KeyRange[] = [];
  let deleted = 0;

  const lone = ranges.filter(([first, last]) => first === last);
  if (lone.length > 0) {
    const sequences = JSON.stringify(lone.map(([sequence]) => sequence));
    tx.run(copyLone, tick, sequences);
    deleted = tx.run(deleteLone, sequences);
    if (deleted < lone.length) unfinished.push(...lone);
  }
  for (const [first, last] of ranges) {
    if (first === last) continue;
    tx.run(copyRange, tick, first, last);
    const count = spanOf(tx.all(deleteRange, first, last));
    deleted += count;
    if (count <= last - first) unfinished.push([first, last]);
  }

  let delivered = deleted;
  for (const range of unfinished) {
    const rows = table.splitRange(tx, range);
    if (rows.length > 0) tx.run(copyRange, tick, ...range);
    for (const row of rows) table.remove(tx, row);
    delivered += spanOf(rows);
  }
  if (delivered > 0) tx.run(countDelivered, deleted, delivered, lane);
}
