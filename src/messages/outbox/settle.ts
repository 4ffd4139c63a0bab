// The outbox's state machine: what each outcome of a send does to its message.
import type { Outcome, Settlement } from "../../base/message/delivery.ts";
import { backoffMs } from "../../base/time/backoff.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { rangeOf } from "../table/keys.ts";
import { DEAD_LETTER, type MessageRow } from "../table/message_statements.ts";
import type { OutboxContext } from "./context.ts";
import { settleAccepted, type SettledRange } from "./settle_accepted.ts";

// A peer cannot park a channel for longer than this with one answer.
const MAX_RETRY_AFTER_MS = 3_600_000;

const countSend = sql("UPDATE outbox SET sends = sends + 1, attempts = attempts + ? WHERE sequence = ?", [
  "int",
  "int",
]);
const selectAttempts = sql("SELECT attempts FROM outbox WHERE sequence = ?", ["int"], { attempts: "int" });
const updateRetry = sql("UPDATE outbox SET retry_tick = ? WHERE sequence = ?", ["int", "int"]);
const countRetry = sql("UPDATE outbox_lanes SET retries = retries + ? WHERE id = ?", ["int", "int"]);

/** Applies the outcomes of sends to one lane's messages. */
export function settle(
  tx: Transaction,
  context: OutboxContext,
  lane: number,
  settlements: readonly Settlement[],
): void {
  const accepted: SettledRange[] = [];
  for (const range of rangesOf(lane, settlements)) {
    const { outcome } = range;
    if (outcome.kind === "accepted") accepted.push(range);
    else for (const row of context.table.splitRange(tx, range)) setBack(tx, context, row, outcome);
  }
  settleAccepted(tx, context, accepted);
}

type OutcomeRange = { -readonly [Key in keyof SettledRange]: SettledRange[Key] } & { readonly outcome: Outcome };

/** Joins neighbours that have the same outcome. */
function rangesOf(lane: number, settlements: readonly Settlement[]): OutcomeRange[] {
  const ranges: OutcomeRange[] = [];
  for (const { id, sequence, previous, outcome } of settlements) {
    const range = ranges[ranges.length - 1];
    const follows = range && (range.last === previous || range.last === sequence - 1);
    if (follows && isSame(range.outcome, outcome)) {
      range.last = sequence;
      range.lastId = id;
      range.count++;
    } else {
      ranges.push({ lane, first: sequence, last: sequence, lastId: id, count: 1, outcome });
    }
  }
  return ranges;
}

function isSame(a: Outcome, b: Outcome): boolean {
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

function setBack(
  tx: Transaction,
  { table, store, maxAttempts, backoff, random }: OutboxContext,
  row: MessageRow,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
): void {
  if (row.status === DEAD_LETTER) return;
  const retryIn = (delayMs: number, reason: string): void => {
    table.markRetryable(tx, row, reason);
    tx.run(updateRetry, store.db.steady.now() + delayMs, row.key);
    tx.run(countRetry, row.span, row.lane);
  };

  tx.run(countSend, Number(outcome.kind === "failed" || outcome.kind === "rejected"), row.key);
  switch (outcome.kind) {
    case "unanswered":
      return;
    case "busy":
      return retryIn(Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS), outcome.reason || "The receiver is busy.");
    case "failed": {
      const { attempts } = tx.get(selectAttempts, row.key)!;
      const reason = outcome.reason || "The receiver asked for a retry, and gave no reason.";
      if (attempts < maxAttempts) return retryIn(backoffMs(attempts, backoff, random), reason);
      table.deadLetter(tx, rangeOf(row), "attempts", `Gave up after ${attempts} attempts: ${reason}`);
      return;
    }
    default:
      table.deadLetter(
        tx,
        rangeOf(row),
        outcome.kind,
        outcome.reason || "The receiver rejected it, and gave no reason.",
      );
  }
}
