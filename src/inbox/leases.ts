import { DEAD_LETTER, type MessageRow } from "../channels/message_statements.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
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
const suspendAll = sql("UPDATE inbox_claims SET leased = 0, until_tick = 0 WHERE until_tick > 0", []);

/** A row number can be used again, so a receipt also carries its claim's random token. */
export function lease(tx: Transaction, position: number, token: string, untilTick: number): string {
  tx.run(upsertLease, position, token, untilTick);
  return `${position}.${token}`;
}

/** The messages whose receipts are still good, each once, in order. */
export function redeem(
  reader: Reader,
  { table }: InboxContext,
  receipts: readonly string[],
): (MessageRow & { token: string })[] {
  return [...new Set(receipts)].flatMap((receipt) => {
    const [, position, token] = /^([1-9]\d{0,14})\.([0-9a-f]+)$/.exec(receipt) ?? [];
    if (!token || reader.get(selectClaim, Number(position))?.token !== token) return [];
    const row = table.row(reader, Number(position));
    return row ? [{ ...row, token }] : [];
  }).sort((a, b) => a.key - b.key);
}

/** Counts a consumer's failure. Returns the new count, or undefined if that made the message a dead letter. */
export function chargeAttempt(
  tx: Transaction,
  context: InboxContext,
  position: number,
  reason: string,
): number | undefined {
  tx.run(countAttempt, position);
  const { attempts } = tx.get(selectClaim, position)!;
  if (attempts < context.maxAttempts) return attempts;
  context.table.bury(tx, position, "attempts", `Gave up after ${attempts} attempts: ${reason}`);
  return undefined;
}

export function giveBack(tx: Transaction, context: InboxContext, rows: readonly MessageRow[], nack: Nack): void {
  const { table, store: { db } } = context;
  const reason = nack.reason || "The consumer gave it back.";
  const lanes = [...new Set(rows.map((row) => row.lane))];
  // Only a lane's first message is blamed: the consumer may never have got to those behind it.
  const heads = new Set(lanes.map((lane) => tx.get(table.statements.selectWaiting, lane, 0, 1)?.key));
  for (const row of rows) {
    tx.run(endLease, db.steady.now() + (nack.retryAfterMs ?? 0), row.key);
    if (row.status === DEAD_LETTER) continue;
    if (nack.deadLetter) {
      tx.run(countAttempt, row.key);
      table.bury(tx, row.key, "rejected", reason);
    } else if (nack.retryAfterMs === undefined && heads.has(row.key)) chargeAttempt(tx, context, row.key, reason);
  }
  for (const lane of lanes) tx.run(table.statements.adjustCounts, 0, 0, lane);
}

/** After a restart a claim's answer may never have left, so its lane need not wait. Its receipts stay good. */
export function suspendLeases(tx: Transaction): void {
  tx.run(suspendAll);
}
