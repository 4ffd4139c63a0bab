// The outbox's state machine: what each outcome of a send does to its message.
import { backoffMs } from "../base/backoff.ts";
import type { Outcome, Settlement } from "../base/delivery.ts";
import { DEAD_LETTER } from "../channels/message_statements.ts";
import { sql, type Transaction } from "../store/sql.ts";
import type { OutboxContext } from "./context.ts";

// A peer cannot park a channel for longer than this with one answer.
const MAX_RETRY_AFTER_MS = 3_600_000;

// Accepted messages come by the thousand, so they are settled a run of consecutive sequences at a time.
const insertAcked = sql(
  `INSERT OR IGNORE INTO outbox_acked
   SELECT sequence, lane, message_id, attempts + 1, created_at, size, ? FROM outbox WHERE sequence BETWEEN ? AND ?`,
  ["int", "int", "int"],
);
const deleteOrdinary = sql(
  "DELETE FROM outbox WHERE sequence BETWEEN ? AND ? AND spool IS NULL AND +status < 4",
  ["int", "int"],
);
const selectRest = sql("SELECT sequence FROM outbox WHERE sequence BETWEEN ? AND ?", ["int", "int"], {
  sequence: "int",
});
const countDelivered = sql(
  "UPDATE outbox_lanes SET waiting = waiting - ?, delivered = delivered + ? WHERE id = ?",
  ["int", "int", "int"],
);
const countSend = sql("UPDATE outbox SET sends = sends + 1, attempts = attempts + ? WHERE sequence = ?", [
  "int",
  "int",
]);
export const selectAttempts = sql("SELECT attempts FROM outbox WHERE sequence = ?", ["int"], { attempts: "int" });
const updateRetry = sql("UPDATE outbox SET retry_tick = ? WHERE sequence = ?", ["int", "int"]);
const countRetry = sql("UPDATE outbox_lanes SET retries = retries + 1 WHERE id = ?", ["int"]);

export function settle(
  tx: Transaction,
  context: OutboxContext,
  lane: number,
  settlements: readonly Settlement[],
): void {
  const runs: [first: number, last: number][] = [];
  for (const { sequence, outcome } of settlements) {
    const run = runs.at(-1);
    if (outcome.kind !== "accepted") setBack(tx, context, sequence, outcome);
    else if (run?.[1] === sequence - 1) run[1] = sequence;
    else runs.push([sequence, sequence]);
  }
  const { table, store: { db } } = context;
  let [delivered, deleted] = [0, 0];
  for (const [first, last] of runs) {
    delivered += tx.run(insertAcked, db.steady.now(), first, last);
    const count = tx.run(deleteOrdinary, first, last);
    deleted += count;
    if (count > last - first) continue;
    for (const { sequence } of tx.all(selectRest, first, last)) table.remove(tx, table.row(tx, sequence)!);
  }
  if (runs.length > 0) tx.run(countDelivered, deleted, delivered, lane);
}

function setBack(
  tx: Transaction,
  { table, store, maxAttempts, backoff, random }: OutboxContext,
  sequence: number,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
): void {
  const row = table.row(tx, sequence);
  if (!row || row.status === DEAD_LETTER) return;
  const retryIn = (delayMs: number, reason: string): void => {
    table.markRetryable(tx, row, reason);
    tx.run(updateRetry, store.db.steady.now() + delayMs, sequence);
    tx.run(countRetry, row.lane);
  };

  tx.run(countSend, Number(outcome.kind === "failed" || outcome.kind === "rejected"), sequence);
  switch (outcome.kind) {
    case "unanswered":
      return;
    case "busy":
      return retryIn(Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS), outcome.reason || "The receiver is busy.");
    case "failed": {
      const { attempts } = tx.get(selectAttempts, sequence)!;
      const reason = outcome.reason || "The receiver asked for a retry, and gave no reason.";
      if (attempts < maxAttempts) return retryIn(backoffMs(attempts, backoff, random), reason);
      return table.bury(tx, sequence, "attempts", `Gave up after ${attempts} attempts: ${reason}`);
    }
    default:
      return table.bury(tx, sequence, outcome.kind, outcome.reason || "The receiver rejected it, and gave no reason.");
  }
}
