// Damage to a row's plain columns, which SQLite cannot see and no seal covers, and which would strand its message.
import { DAY_MS } from "../../base/text/units.ts";
import { madeStatement, type Transaction } from "../../store/sql.ts";
import type { SteadyClock } from "../../store/steady_clock.ts";

const BOXES = ["outbox", "inbox"] as const;
// Only a dead letter has a cause.
const WRONG_STATUS = "status NOT IN (1, 3, 4) OR (status < 4 AND cause IS NOT NULL)";

/** Later than any retry that the outbox would set now. A receiver may ask for up to an hour. */
export function latestRetryTick(steady: SteadyClock, retryMaxMs: number): number {
  return steady.now() + 2 * retryMaxMs + DAY_MS / 12;
}

/** Queries that each give a sentence for damage that SQLite cannot see. No retry is ever due after `latestRetryTick`. */
export function rowFlawQueries(latestRetryTick: number): string[] {
  return [
    ...BOXES.map((box) =>
      `SELECT 'Row ' || rowid || ' of the ${box} has a wrong status.' FROM ${box} WHERE ${WRONG_STATUS}`
    ),
    `SELECT 'Row ' || rowid || ' of the outbox waits too long.' FROM outbox WHERE retry_tick > ${latestRetryTick}`,
  ];
}

/** Mends what `rowFlawQueries` find. The counters have to be corrected afterwards. */
export function mendRowStates(tx: Transaction, latestRetryTick: number): void {
  for (const box of BOXES) {
    tx.run(madeStatement(`UPDATE ${box} SET status = iif(cause IS NULL, 1, 4) WHERE ${WRONG_STATUS}`));
  }
  tx.run(madeStatement("UPDATE outbox SET retry_tick = 0 WHERE retry_tick > ?"), latestRetryTick);
}

/** Queries for a lane whose counter and whose rows disagree on whether anything waits. They read one row a lane. */
export const STRANDED_LANE_QUERIES: readonly string[] = BOXES.map((box) =>
  `SELECT 'The ${box} miscounts the messages of ' || peer || '/' || channel || '.' FROM ${box}_lanes l
   WHERE waiting < 0 OR (waiting > 0) != EXISTS (SELECT 1 FROM ${box} WHERE lane = l.id AND status < 4)`
);
