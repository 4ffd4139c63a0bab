// The bounds of the table `outcomes`. The record of a message that still waits in the outbox is never forgotten.
import { DAY_MS } from "../../base/text/units.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { FIRST_KEY } from "../table/message_statements.ts";

/** What a record takes, roughly. */
export const OUTCOME_BYTES = 100;
/** In SQL: the message of a row of `outcomes` lies before all that wait in its lane. */
export const HAS_LEFT = `outcomes.sequence < coalesce((
  SELECT ${FIRST_KEY.outbox} FROM outbox WHERE outbox.lane = outcomes.lane AND status < 4
  ORDER BY outbox.sequence LIMIT 1), outcomes.sequence + 1)`;

const MAX_KEPT = 1_000_000;
const PRUNE_PAGE = 5000;
/** In the order in which they give way. A refusal may yet be retried, and a consumer may be away for long. */
const KEEP_MS = {
  consumed: 7 * DAY_MS,
  unconfirmed: 7 * DAY_MS,
  in_doubt: 90 * DAY_MS,
  refused: 30 * DAY_MS,
  waiting: 90 * DAY_MS,
};

const countRecords = sql(
  `SELECT (SELECT count(*) FROM outcomes) AS total,
     (SELECT count(*) FROM outcomes WHERE state IN ('waiting', 'in_doubt')) AS unanswered,
     (SELECT total(waiting) FROM outbox_lanes) AS unsent`,
  [],
  { total: "int", unanswered: "int", unsent: "int" },
);
const deleteOldest = sql(
  `DELETE FROM outcomes WHERE sequence IN (
     SELECT sequence FROM outcomes WHERE state = ? AND changed_tick <= ? AND ${HAS_LEFT} ORDER BY changed_tick LIMIT ?)`,
  ["text", "int", "int"],
);

/** Forgets a page of the records that are too old or too many. True if there may be more. */
export function pruneOutcomes(tx: Transaction, { steady, space }: Database): boolean {
  const { total, unanswered, unsent } = tx.get(countRecords)!;
  if (total === 0) return false;
  // The records of a backlog are a part of its messages, and must not push out the answers to others.
  const count = total - Math.min(unanswered, unsent);
  const nowTick = steady.now();
  const excess = count - Math.min(MAX_KEPT, Math.floor(space.bookkeepingShareBytes / 4 / OUTCOME_BYTES));
  let removed = 0;
  for (const [state, keepMs] of Object.entries(KEEP_MS)) {
    removed += tx.run(deleteOldest, state, nowTick - keepMs, PRUNE_PAGE);
    if (excess > removed) removed += tx.run(deleteOldest, state, nowTick, Math.min(PRUNE_PAGE, excess - removed));
    if (removed >= PRUNE_PAGE) return true;
  }
  return false;
}
