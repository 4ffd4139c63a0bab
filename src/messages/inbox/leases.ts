import { DEAD_LETTER, type MessageRow } from "../table/message_statements.ts";
import { covers, firstKey, rangeOf } from "../table/runs.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { InboxContext } from "./context.ts";
import type { Nack } from "./inbox.ts";

const upsertLease = sql(
  `INSERT INTO inbox_claims (position, token, leased, until_tick) VALUES (?, ?, 1, ?)
   ON CONFLICT DO UPDATE SET token = excluded.token, leased = 1, until_tick = excluded.until_tick`,
  ["int", "text", "int"],
);
export const selectClaim = sql("SELECT token, leased, until_tick, attempts FROM inbox_claims WHERE position = ?", [
  "int",
], {
  token: "text?",
  leased: "int",
  until_tick: "int",
  attempts: "int",
});
const countAttempt = sql("UPDATE inbox_claims SET attempts = attempts + 1 WHERE position = ?", ["int"]);
const endLease = sql("UPDATE inbox_claims SET token = NULL, leased = 0, until_tick = ? WHERE position = ?", [
  "int",
  "int",
]);
const prolong = sql("UPDATE inbox_claims SET leased = 1, until_tick = ? WHERE position = ?", ["int", "int"]);
const suspendAll = sql("UPDATE inbox_claims SET leased = 0, until_tick = 0 WHERE until_tick > 0", []);

/** Leases all of a row's messages. */
export function lease(tx: Transaction, key: number, token: string, untilTick: number): void {
  tx.run(upsertLease, key, token, untilTick);
}

export function extendLease(tx: Transaction, key: number, untilTick: number): void {
  tx.run(prolong, untilTick, key);
}

/** A position can be used again, so a receipt also carries its claim's random token. */
export function receiptOf(position: number, token: string): string {
  return `${position}.${token}`;
}

/** The messages whose receipts are still good, each once. With `channels`, only those on them. */
export function redeem(
  reader: Reader,
  { table }: InboxContext,
  receipts: readonly string[],
  channels?: readonly string[],
): { key: number; row: MessageRow }[] {
  const rows = new Map<number, MessageRow>();
  let row: MessageRow | undefined;
  let goodToken: string | null | undefined;
  for (const receipt of receipts) {
    const [, digits, token] = /^([1-9]\d{0,14})\.([0-9a-f]+)$/.exec(receipt) ?? [];
    if (!token) continue;
    const position = Number(digits);
    if (!covers(row, position)) {
      row = table.row(reader, position);
      goodToken = row && (channels?.includes(row.channel) ?? true) ? reader.get(selectClaim, row.key)?.token : null;
    }
    if (token === goodToken) rows.set(position, row!);
  }
  return Array.from(rows, ([key, row]) => ({ key, row }));
}

/** Counts a consumer's failure against one message, which leaves its run for it. */
export function chargeAttempt(tx: Transaction, context: InboxContext, position: number, reason: string): void {
  context.table.splitRange(tx, [position, position], Infinity);
  tx.run(countAttempt, position);
  const { attempts } = tx.get(selectClaim, position)!;
  if (attempts < context.maxAttempts) return;
  context.table.deadLetter(tx, [position, position], "attempts", `Gave up after ${attempts} attempts: ${reason}`);
}

export function giveBack(tx: Transaction, context: InboxContext, rows: readonly MessageRow[], nack: Nack): void {
  const { table, store: { db } } = context;
  const reason = nack.reason || "The consumer gave it back.";
  const lanes = [...new Set(rows.map((row) => row.lane))];
  // Only a lane's first message is blamed: the consumer may never have got to those behind it.
  const heads = new Set(lanes.map((lane) => tx.get(table.statements.selectWaiting, lane, 0)?.key));
  for (const row of rows) {
    tx.run(endLease, db.steady.now() + (nack.retryAfterMs ?? 0), row.key);
    if (row.status === DEAD_LETTER) continue;
    if (nack.deadLetter) {
      tx.run(countAttempt, row.key);
      table.deadLetter(tx, rangeOf(row), "rejected", reason);
    } else if (nack.retryAfterMs === undefined && heads.has(row.key)) chargeAttempt(tx, context, firstKey(row), reason);
  }
  for (const lane of lanes) tx.run(table.statements.adjustCounts, 0, 0, lane);
}

/** After a restart a claim's answer may never have left, so its lane need not wait. Its receipts stay good. */
export function suspendLeases(tx: Transaction): void {
  tx.run(suspendAll);
}
