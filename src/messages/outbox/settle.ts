// The outbox's state machine: what each outcome of a send does to its message.
import type { Outcome, Settlement } from "../../base/message/delivery.ts";
import { backoffMs } from "../../base/time/backoff.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { noteResendAccepted } from "../gaps/resent_ids.ts";
import type { HistoryEvent } from "../history/trail.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import { rangeOf } from "../table/keys.ts";
import { DEAD_LETTER, type MessageRow } from "../table/message_statements.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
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
  lane: LaneKey,
  settlements: readonly Settlement[],
): void {
  const { table, history } = context;
  const isKept = history.keeps(lane.channel);
  const accepted: SettledRange[] = [];
  for (const range of rangesOf(lane.id, settlements)) {
    const { outcome, sentAt } = range;
    if (outcome.kind === "accepted") {
      accepted.push(range);
      if (!isKept) continue;
      noteResendAccepted(tx, lane, range.lastId, range.last);
      history.record(tx, "outbox", table.splitRange(tx, range).map((row) => ({ row })), {
        kind: "acknowledged",
        sentAt,
      });
      continue;
    }
    for (const row of table.splitRange(tx, range)) {
      const events = setBack(tx, context, row, outcome);
      if (isKept) {
        events.forEach((event, index) =>
          history.record(tx, "outbox", [{ row }], index === 0 ? { ...event, sentAt } : event)
        );
      }
    }
  }
  settleAccepted(tx, context, accepted);
}

type OutcomeRange = { -readonly [Key in keyof SettledRange]: SettledRange[Key] } & {
  readonly outcome: Outcome;
  sentAt?: number;
};

/** Joins neighbours that have the same outcome. */
function rangesOf(lane: number, settlements: readonly Settlement[]): OutcomeRange[] {
  const ranges: OutcomeRange[] = [];
  for (const { id, sequence, previous, outcome, sentAt } of settlements) {
    const range = ranges[ranges.length - 1];
    const follows = range && (range.last === previous || range.last === sequence - 1);
    if (follows && isSame(range.outcome, outcome)) {
      range.last = sequence;
      range.lastId = id;
      range.count++;
      range.sentAt = sentAt;
    } else {
      ranges.push({ lane, first: sequence, last: sequence, lastId: id, count: 1, outcome, sentAt });
    }
  }
  return ranges;
}

function isSame(a: Outcome, b: Outcome): boolean {
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

/** Returns what has happened to the row, for its trail. */
function setBack(
  tx: Transaction,
  { table, store, maxAttempts, backoff, random }: OutboxContext,
  row: MessageRow,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
): HistoryEvent[] {
  if (row.status === DEAD_LETTER) return [];
  const retryIn = (delayMs: number, reason: string): void => {
    table.markRetryable(tx, row, reason);
    tx.run(updateRetry, store.db.steady.now() + delayMs, row.key);
    tx.run(countRetry, row.span, row.lane);
  };
  const giveUp = (cause: DeadLetterCause, detail: string): HistoryEvent => {
    table.deadLetter(tx, rangeOf(row), cause, detail);
    return { kind: "dead_letter", detail };
  };

  tx.run(countSend, Number(outcome.kind === "failed" || outcome.kind === "rejected"), row.key);
  switch (outcome.kind) {
    case "unanswered":
      return [{ kind: "unanswered" }];
    case "busy": {
      const detail = outcome.reason || "The receiver is busy.";
      retryIn(Math.min(outcome.retryAfterMs, MAX_RETRY_AFTER_MS), detail);
      return [{ kind: "deferred", detail }];
    }
    case "failed": {
      const { attempts } = tx.get(selectAttempts, row.key)!;
      const detail = outcome.reason || "The receiver asked for a retry, and gave no reason.";
      if (attempts >= maxAttempts) {
        return [{ kind: "failed", detail }, giveUp("attempts", `Gave up after ${attempts} attempts: ${detail}`)];
      }
      retryIn(backoffMs(attempts, backoff, random), detail);
      return [{ kind: "failed", detail }];
    }
    default:
      return [giveUp(outcome.kind, outcome.reason || "The receiver rejected it, and gave no reason.")];
  }
}
