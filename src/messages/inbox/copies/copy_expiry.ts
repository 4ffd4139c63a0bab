// A time to live is the message's, so it runs out for all of its copies at once.
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import { DEAD_LETTER } from "../../table/message_statements.ts";
import { EXPIRED } from "../../table/message_table.ts";
import { MAX_SPAN } from "../../table/runs.ts";
import type { InboxContext } from "../context.ts";
import { isLeased, rowsHolding, splitOff } from "./copy_rows.ts";
import { queuesOf } from "./queues.ts";

const clearExpiry = sql("UPDATE inbox SET expires_tick = NULL WHERE position = ?", ["int"]);

/** A row of the inbox whose time to live has run out. */
interface ExpiredRow {
  readonly lane: number;
  readonly first: number;
  readonly key: number;
}

/** True if nothing can be done for the row yet, because each copy that waits is left to its consumer. */
export function awaitsConsumers(reader: Reader, row: ExpiredRow, nowTick: number): boolean {
  const waiting = queuesOf(reader, row.lane).flatMap(({ id }) => rowsHolding(reader, id, positionsOf(row)))
    .filter(({ row }) => row.status !== DEAD_LETTER);
  return waiting.length > 0 && waiting.every(({ row }) => isLeased(row, nowTick));
}

/** Makes dead letters of the copies that are not leased. Once none waits, the row no longer expires, so a retry works. */
export function expireCopies(
  tx: Transaction,
  context: InboxContext,
  rows: readonly ExpiredRow[],
  nowTick: number,
): void {
  for (const [lane, own] of Map.groupBy(rows, ({ lane }) => lane)) {
    const positions = own.flatMap(positionsOf).sort((a, b) => a - b);
    const death = { cause: "expired", reason: EXPIRED } as const;
    const { spared } = context.copies.deadLetterAll(tx, lane, positions, death, (row) => isLeased(row, nowTick));
    for (const { first, key } of own) {
      if (!spared.some((position) => position >= first && position <= key)) tx.run(clearExpiry, key);
    }
    removeRequests(tx, context, lane, own);
  }
}

/** An expired request leaves no dead letter, in a lane with copies as in any other. */
function removeRequests(
  tx: Transaction,
  { table, copies }: InboxContext,
  lane: number,
  rows: readonly ExpiredRow[],
): void {
  const positions = rows.flatMap(({ key }) => table.requestsIn(tx, table.row(tx, key)!)).sort((a, b) => a - b);
  if (positions.length === 0) return;
  for (const queue of queuesOf(tx, lane)) {
    for (const { row, held } of rowsHolding(tx, queue.id, positions)) {
      if (row.status !== DEAD_LETTER) continue;
      for (const piece of splitOff(tx, row, held)) copies.remove(tx, queue, piece, { kind: "purged" });
    }
  }
}

function positionsOf({ first, key }: ExpiredRow): number[] {
  return Array.from({ length: Math.min(key - first + 1, MAX_SPAN) }, (_, index) => key - index).reverse();
}
