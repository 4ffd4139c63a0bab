// Ids and idempotency keys are kept for a week, and the history for its `keep`. In a full store they give way
// to messages sooner, as do outcome reports, and that is counted.
import { type Reader, sql, type Transaction } from "../store/sql.ts";

const addCount = sql(
  `INSERT INTO forgotten_early VALUES (?, ?, ?)
   ON CONFLICT DO UPDATE SET count = forgotten_early.count + excluded.count, last_tick = excluded.last_tick`,
  ["text", "int", "int"],
);
const selectSince = sql("SELECT what, count FROM forgotten_early WHERE last_tick >= ?", ["int"], {
  what: "text",
  count: "int",
});

/** How many of one kind of record have been forgotten early, in all. */
export interface EarlyForgetting {
  readonly what: "ids" | "idempotency_keys" | "history" | "outcome_reports";
  readonly count: number;
}

/** Counts records that this transaction forgets early. */
export function noteForgottenEarly(tx: Transaction, { what, count }: EarlyForgetting, nowTick: number): void {
  if (count > 0) tx.run(addCount, what, count, nowTick);
}

/** The kinds of record that have given way since this time. */
export function forgottenEarlySince(reader: Reader, tick: number): EarlyForgetting[] {
  return reader.all(selectSince, tick) as EarlyForgetting[];
}
