import { includesName } from "../../base/text/names.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { indexIn } from "../table/keys.ts";
import { INBOX_STATEMENTS, type MessageRow, ROW } from "../table/message_statements.ts";
import { MAX_SPAN, spanOf } from "../table/runs.ts";

const upsertLeases = sql(
  `INSERT INTO inbox_claims (position, token, leased, until_tick)
   SELECT CAST(value AS INTEGER), ?2, 1, ?3 FROM json_each(?1) WHERE true
   ON CONFLICT DO UPDATE SET token = excluded.token, leased = 1, until_tick = excluded.until_tick`,
  ["text", "text", "int"],
);
/** The last claim on a row. */
export const selectClaim = sql("SELECT token, leased, until_tick, attempts FROM inbox_claims WHERE position = ?", [
  "int",
], {
  token: "text?",
  leased: "int",
  until_tick: "int",
  attempts: "int",
});
const CLAIMED_ROW = { ...ROW, token: "text?" } as const;
const selectRowFrom = sql(
  `SELECT ${INBOX_STATEMENTS.rowColumns}, token
   FROM inbox CROSS JOIN inbox_lanes l ON l.id = lane LEFT JOIN inbox_claims USING (position)
   WHERE position >= ? ORDER BY position LIMIT 1`,
  ["int"],
  CLAIMED_ROW,
);
// The rows that have a token, and end within a run's length from one of some positions.
const selectLeasedNear = sql(
  `SELECT ${INBOX_STATEMENTS.rowColumns}, (SELECT token FROM inbox_claims WHERE position = inbox.position) AS token
   FROM inbox CROSS JOIN inbox_lanes l ON l.id = lane WHERE position IN (
     SELECT CAST(position AS INTEGER) FROM json_each(?1) CROSS JOIN inbox_claims
       ON position BETWEEN CAST(value AS INTEGER) AND min(CAST(value AS INTEGER) + ${MAX_SPAN - 1}, ?2)
     WHERE token IN (SELECT value FROM json_each(?3)))`,
  ["text", "int", "text"],
  CLAIMED_ROW,
);
const clearToken = sql("UPDATE inbox_claims SET token = NULL, leased = 0, until_tick = ? WHERE position = ?", [
  "int",
  "int",
]);
const selectLeased = sql(
  `SELECT position, span FROM inbox_claims CROSS JOIN inbox USING (position)
   WHERE token IS ? AND leased = 1 AND lane = ? AND status < 4`,
  ["text?", "int"],
  { position: "int", span: "int" },
);
const clearLeased = sql("UPDATE inbox_claims SET leased = 0 WHERE position = ?", ["int"]);
const prolong = sql("UPDATE inbox_claims SET leased = 1, until_tick = ? WHERE position = ?", ["int", "int"]);
const forgiveOverdue = sql("UPDATE inbox_claims SET leased = 0 WHERE leased = 1 AND until_tick <= ?", ["int"]);
const suspendAll = sql("UPDATE inbox_claims SET leased = 0, until_tick = 0 WHERE until_tick > 0", []);

type ClaimedRow = RowOf<typeof selectRowFrom>;

/** Leases all the messages of these rows. */
export function lease(tx: Transaction, keys: readonly number[], token: string, untilTick: number): void {
  tx.queue(upsertLeases, JSON.stringify(keys), token, untilTick);
}

/** Moves the end of a row's lease. */
export function extendLease(tx: Transaction, key: number, untilTick: number): void {
  tx.queue(prolong, untilTick, key);
}

/** The receipt of one leased message. A position can be used again, so it also carries its claim's random token. */
export function receiptOf(position: number, token: string): string {
  return `${position}.${token}`;
}

/** The messages whose receipts are still good, each once. With `channels`, only those on them. */
export function redeem(
  reader: Reader,
  receipts: readonly string[],
  channels?: readonly string[],
): { key: number; row: MessageRow }[] {
  const stated = receipts.flatMap((receipt) => {
    const [, digits, token] = /^([1-9]\d{0,14})\.([0-9a-f]+)$/.exec(receipt) ?? [];
    return token ? [{ position: Number(digits), token }] : [];
  });
  const ahead = leasedNear(reader, stated);
  const rows = new Map<number, MessageRow>();
  let row: ClaimedRow | undefined;
  let goodToken: string | null | undefined;
  for (const { position, token } of stated) {
    if (!row || indexIn(row, position) < 0) {
      row = ahead.get(position) ?? reader.get(selectRowFrom, position);
      if (row && indexIn(row, position) < 0) row = undefined;
      goodToken = row && (!channels || includesName(channels, row.channel)) ? row.token : null;
    }
    if (token === goodToken) rows.set(position, row!);
  }
  return Array.from(rows, ([key, row]) => ({ key, row }));
}

/**
 * One read finds the rows of whole claims, which it gives by their first positions. It misses a run whose last message
 * is not among the receipts.
 */
function leasedNear(reader: Reader, receipts: readonly { position: number; token: string }[]): Map<number, ClaimedRow> {
  if (receipts.length < 2) return new Map();
  const positions = Float64Array.from(receipts, ({ position }) => position).sort();
  const starts = [positions[0]!];
  for (const position of positions) if (position >= starts.at(-1)! + MAX_SPAN) starts.push(position);
  const tokens = [...new Set(receipts.map(({ token }) => token))];
  const rows = reader.all(selectLeasedNear, JSON.stringify(starts), positions.at(-1)!, JSON.stringify(tokens));
  return new Map(rows.map((row) => [row.first, row]));
}

/** Ends a row's lease and its receipts. Nobody can claim it before `untilTick`. */
export function endLease(tx: Transaction, key: number, untilTick: number): void {
  tx.queue(clearToken, untilTick, key);
}

/** Ends a lease that has run out in one lane, and returns how many messages it had there. Its receipts stay good. */
export function lapseLease(tx: Transaction, lane: number, token: string | null): number {
  const rows = tx.all(selectLeased, token, lane);
  for (const { position } of rows) tx.queue(clearLeased, position);
  return spanOf(rows);
}

/** Ends the leases that have run out, and counts no failure. Their receipts stay good. */
export function forgiveLeases(tx: Transaction, nowTick: number): void {
  tx.queue(forgiveOverdue, nowTick);
}

/** Ends every lease at a restart, since a claim's answer may never have left. Its receipts stay good. */
export function suspendLeases(tx: Transaction): void {
  tx.queue(suspendAll);
}
