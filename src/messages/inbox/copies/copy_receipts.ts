// What a consumer does with the receipts of its copies.
import { includesName } from "../../../base/text/names.ts";
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import { DEAD_LETTER } from "../../table/message_statements.ts";
import { type CopyRow, LEASED, rowsHolding, splitOff, updateRow } from "./copy_rows.ts";
import { type ConsumerQueue, queueWithId } from "./queues.ts";

const RECEIPT = /^([1-9]\d{0,14})-([1-9]\d{0,14})\.([0-9a-f]+)$/;

const forgiveOverdue = sql(
  "UPDATE inbox_copies SET status = 3, until_tick = 0 WHERE status < 4 AND status = 2 AND until_tick <= ?",
  ["int"],
);
const suspendAll = sql(
  `UPDATE inbox_copies SET status = CASE WHEN status = 2 THEN 3 ELSE status END, until_tick = 0
   WHERE status < 4 AND (status = 2 OR until_tick > ?)`,
  ["int"],
);

/** Copies of one queue whose receipts are still good. */
export interface RedeemedCopies {
  readonly queue: ConsumerQueue;
  /** Each row with the positions that the receipts name. */
  readonly found: readonly { row: CopyRow; held: readonly number[] }[];
}

/** The receipt of one leased copy. */
export function copyReceiptOf(queue: number, position: number, token: string): string {
  return `${queue}-${position}.${token}`;
}

/** The copies whose receipts are still good, each once. With `channels`, only those on them. */
export function redeemCopies(
  reader: Reader,
  receipts: readonly string[],
  channels?: readonly string[],
): RedeemedCopies[] {
  const parts = receipts.map((receipt) => RECEIPT.exec(receipt)).filter((match) => match !== null);
  const given = new Set(receipts);
  return [...Map.groupBy(parts, ([, queue]) => Number(queue))].flatMap(([id, own]) => {
    const queue = queueWithId(reader, id);
    if (!queue || (channels && !includesName(channels, queue.channel))) return [];
    const positions = [...new Set(own.map(([, , position]) => Number(position)))].sort((a, b) => a - b);
    const found = rowsHolding(reader, id, positions).map(({ row, held }) => ({
      row,
      held: held.filter((position) => row.token !== null && given.has(copyReceiptOf(id, position, row.token))),
    })).filter(({ held }) => held.length > 0);
    return found.length > 0 ? [{ queue, found }] : [];
  });
}

/** The redeemed copies in rows of their own, in order. */
export function splitRedeemed(tx: Transaction, { found }: RedeemedCopies): CopyRow[] {
  return found.flatMap(({ row, held }) => splitOff(tx, row, held));
}

/** Moves the end of a row's lease. */
export function extendCopyLease(tx: Transaction, row: CopyRow, untilTick: number): void {
  if (row.status !== DEAD_LETTER) updateRow(tx, row, { status: LEASED, until_tick: untilTick });
}

/** Ends every lease and delay at a restart. The receipts stay good. */
export function suspendCopyLeases(tx: Transaction, nowTick: number): void {
  tx.run(suspendAll, nowTick);
}

/** See `forgiveLeases`. */
export function forgiveCopyLeases(tx: Transaction, nowTick: number): void {
  tx.queue(forgiveOverdue, nowTick);
}
