// The outbox's state machine: what each outcome of a send does to its message.
import { backoffMs } from "../base/backoff.ts";
import type { Outcome, Settlement } from "../base/delivery.ts";
import { DEAD_LETTER } from "../channels/message_statements.ts";
import { sql, type Transaction } from "../store/sql.ts";
import type { OutboxContext } from "./context.ts";

// A peer cannot park a channel for longer than this with one answer.
const MAX_RETRY_AFTER_MS = 3_600_000;

// Accepted messages come by the thousand, so they are settled as a set, passed as a JSON array of sequences.
const IN_SET = "sequence IN (SELECT value FROM json_each(?))";
const insertAcked = sql(
  `INSERT OR IGNORE INTO outbox_acked
   SELECT sequence, lane, message_id, attempts + 1, created_at, size, ? FROM outbox WHERE ${IN_SET}`,
  ["int", "text"],
);
const deleteOrdinary = sql(`DELETE FROM outbox WHERE ${IN_SET} AND spool IS NULL AND +status < 4`, ["text"]);
const selectRest = sql(`SELECT sequence FROM outbox WHERE ${IN_SET}`, ["text"], { sequence: "int" });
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
  const accepted: number[] = [];
  for (const { sequence, outcome } of settlements) {
    if (outcome.kind === "accepted") accepted.push(sequence);
    else setBack(tx, context, sequence, outcome);
  }
  if (accepted.length === 0) return;

  const set = JSON.stringify(accepted);
  const delivered = tx.run(insertAcked, context.store.db.steady.now(), set);
  const deleted = tx.run(deleteOrdinary, set);
  tx.run(countDelivered, deleted, delivered, lane);
  if (deleted === accepted.length) return;
  for (const { sequence } of tx.all(selectRest, set)) context.table.remove(tx, context.table.row(tx, sequence)!);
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
