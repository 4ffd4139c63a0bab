// Finding the message that a consumer fails on. A failure counts against the first message of the claim's lane, since
// the consumer may never have got to those behind it. After a few, that message is handed out alone. If it is not the
// one, the rest of the failed claim is handed out by halves.
import { sql, type Transaction } from "../../store/sql.ts";
import { rangeAt, rangeOf } from "../table/keys.ts";
import type { MessageRow } from "../table/message_statements.ts";
import { spanOf } from "../table/runs.ts";
import type { InboxContext } from "./context.ts";
import { selectClaim } from "./leases.ts";

const ALONE_AFTER_ATTEMPTS = 3;

const countAttempt = sql("UPDATE inbox_claims SET attempts = attempts + 1 WHERE position = ?", ["int"]);
const setSuspects = sql("UPDATE inbox_lanes SET suspects = ?1 WHERE id = ?2 AND (?3 = 1 OR suspects > 0)", [
  "int",
  "int",
  "int",
]);
const clearSuspects = sql(
  "UPDATE inbox_lanes SET suspects = max(0, suspects - ?) WHERE id = ? AND suspects > 0",
  ["int", "int"],
);

/** A claim that its consumer did not finish, as far as it concerns one lane. */
export interface Failure {
  /** How many of the lane's messages the consumer had. */
  readonly count: number;
  /** True if it had no other lane's. */
  readonly isOnlyLane: boolean;
  readonly reason: string;
  readonly sink?: string;
}

/** A failure in a lane without copies. */
export interface FailedClaim extends Failure {
  readonly lane: number;
  /** The position of the lane's first message. */
  readonly head: number;
}

/** From this many attempts on, a message is the only one of its claim. */
export function aloneFrom({ maxAttempts }: InboxContext): number {
  return Math.min(ALONE_AFTER_ATTEMPTS, Math.max(1, maxAttempts - 1));
}

/**
 * What follows once a message has failed this often. It gets a `lastReason`, for its dead letter, only once it has
 * failed with no other beside it.
 */
export function judgeFailure(
  context: InboxContext,
  attempts: number,
  { count, isOnlyLane, reason }: Failure,
): { lastReason: string | undefined; startsSearch: boolean } {
  const wasAlone = (count === 1 && isOnlyLane) || attempts > aloneFrom(context);
  const givesUp = wasAlone && attempts >= context.maxAttempts;
  return {
    lastReason: givesUp ? `Gave up after ${attempts} attempts: ${reason}` : undefined,
    startsSearch: count > 1 && attempts >= aloneFrom(context),
  };
}

/** Counts a failure against a lane's first message. */
export function chargeFailure(tx: Transaction, context: InboxContext, failed: FailedClaim): void {
  const { lane, head, count, reason, sink } = failed;
  const { table } = context;
  const range = rangeAt(lane, head);
  const row = table.splitRange(tx, range, Infinity)[0]!;
  table.tellOfRow(tx, row, { kind: "failed", reason, sink });
  tx.queue(countAttempt, row.key);
  const { lastReason, startsSearch } = judgeFailure(context, tx.get(selectClaim, row.key)!.attempts, failed);
  if (lastReason) table.deadLetter(tx, range, "attempts", lastReason, sink);
  tx.queue(setSuspects, lastReason ? 0 : count, lane, Number(startsSearch));
}

/** Makes a dead letter of a row that its consumer has refused for good. */
export function refuseRow(
  tx: Transaction,
  { table }: InboxContext,
  row: MessageRow,
  reason: string,
  sink?: string,
): void {
  tx.queue(countAttempt, row.key);
  table.deadLetter(tx, rangeOf(row), "rejected", reason, sink);
}

/** Notes that a consumer has got past these rows, so that they are no longer among the suspects. */
export function notePassed(tx: Transaction, rows: readonly MessageRow[]): void {
  for (const [lane, own] of Map.groupBy(rows, ({ lane }) => lane)) tx.queue(clearSuspects, spanOf(own), lane);
}
