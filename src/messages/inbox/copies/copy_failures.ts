// What a failure does to copies. An ordered queue finds the message at fault as a lane does: see ../failures.ts.
import { sql, type Transaction } from "../../../store/sql.ts";
import { DEAD_LETTER } from "../../table/message_statements.ts";
import { spanOf } from "../../table/runs.ts";
import type { InboxContext } from "../context.ts";
import { type Failure, judgeFailure } from "../failures.ts";
import type { Nack } from "../inbox.ts";
import { GIVEN_BACK } from "../nack.ts";
import { type CopyRow, RETURNED, splitOff, updateRow, waitingRowAfter } from "./copy_rows.ts";
import type { ConsumerQueue } from "./queues.ts";

const setSuspects = sql("UPDATE inbox_queues SET suspects = ?1 WHERE id = ?2 AND (?3 = 1 OR suspects > 0)", [
  "int",
  "int",
  "int",
]);
const clearSuspects = sql(
  "UPDATE inbox_queues SET suspects = CASE WHEN suspects > ?1 THEN suspects - ?1 ELSE 0 END WHERE id = ?2",
  ["int", "int"],
);

/**
 * Counts a failure on rows that one claim had. In an ordered queue it counts against the first message only. In an
 * unordered one it counts against each, so that each soon gets a claim to itself.
 */
export function chargeCopies(
  tx: Transaction,
  context: InboxContext,
  queue: ConsumerQueue,
  rows: readonly CopyRow[],
  failure: Failure,
): void {
  const { copies } = context;
  const { reason, sink, count } = failure;
  const head = rows[0]!;
  if (queue.ordered && waitingRowAfter(tx, queue.id, 0)?.key !== head.key) return;
  for (const row of queue.ordered ? splitOff(tx, head, [head.first]) : rows) {
    const charged = updateRow(tx, row, { attempts: row.attempts + 1 });
    copies.tell(tx, queue, charged, { kind: "failed", reason, sink });
    const { lastReason, startsSearch } = judgeFailure(context, charged.attempts, failure);
    if (lastReason) copies.deadLetter(tx, queue, charged, { cause: "attempts", reason: lastReason, sink });
    if (queue.ordered) tx.run(setSuspects, lastReason ? 0 : count, queue.id, Number(startsSearch));
  }
}

/** Ends the leases of one queue's rows that a consumer has given back, and does with them what it asked. */
export function giveCopiesBack(
  tx: Transaction,
  context: InboxContext,
  queue: ConsumerQueue,
  rows: readonly CopyRow[],
  nack: Nack,
  isOnlyLane: boolean,
): void {
  const { copies, store: { db } } = context;
  const { sink, retryAfterMs } = nack;
  const reason = nack.reason || GIVEN_BACK;
  const until_tick = db.steady.now() + (retryAfterMs ?? 0);
  const waiting = rows
    .map((row) =>
      updateRow(tx, row, { token: null, ...row.status !== DEAD_LETTER && { status: RETURNED, until_tick } })
    )
    .filter(({ status }) => status !== DEAD_LETTER);
  copies.wake(tx, queue);
  if (waiting.length === 0) return;
  if (nack.deadLetter) {
    const death = { cause: "rejected", reason, sink } as const;
    for (const row of waiting) copies.deadLetter(tx, queue, { ...row, attempts: row.attempts + 1 }, death);
    noteCopiesPassed(tx, queue, waiting);
  } else if (retryAfterMs === undefined) {
    chargeCopies(tx, context, queue, waiting, { count: spanOf(waiting), isOnlyLane, reason, sink });
  } else if (nack.reason) {
    for (const row of waiting) copies.tell(tx, queue, row, { kind: "failed", reason, sink });
  }
}

/** Notes that a consumer has got past these rows, so that they are no longer among the suspects. */
export function noteCopiesPassed(tx: Transaction, queue: ConsumerQueue, rows: readonly CopyRow[]): void {
  if (queue.suspects > 0) tx.run(clearSuspects, spanOf(rows), queue.id);
}
