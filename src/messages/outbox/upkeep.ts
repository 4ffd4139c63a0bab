import { rangeAfter, rowsUpTo, spanOf } from "../table/runs.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { pruneAcked } from "./acked.ts";
import type { OutboxContext } from "./context.ts";
import { pruneKeys } from "./idempotency.ts";

const EXPIRY_PAGE = 500;

// A message in flight is left to its ACK.
const selectExpired = sql(
  `SELECT sequence AS key, span, sent_through FROM outbox CROSS JOIN outbox_lanes l ON l.id = lane
   WHERE expires_tick <= ? AND status < 4 AND sequence > sent_through ORDER BY expires_tick`,
  ["int"],
  { key: "int", span: "int", sent_through: "int" },
);

/** The running node's chores in the outbox. Each does a bounded step, and says whether more is left. */
export class OutboxUpkeep {
  #keysAfter = 0;

  constructor(private readonly context: OutboxContext) {}

  /** At start-up. `lostFiles` are the spool files that have a row and no file. */
  recover(tx: Transaction, lostFiles: readonly string[]): void {
    this.context.flights.recover(tx, this.context.table);
    for (const name of lostFiles) this.context.table.deadLetterSpoolOwner(tx, name);
  }

  nextExpiryTick(): number | undefined {
    return this.context.table.nextExpiryTick(this.context.store.db.reader);
  }

  expire(tx: Transaction): boolean {
    const expired = rowsUpTo(tx.each(selectExpired, this.context.store.db.steady.now()), EXPIRY_PAGE);
    this.context.table.deadLetterExpired(tx, expired.map((row) => rangeAfter(row, row.sent_through)));
    return spanOf(expired) >= EXPIRY_PAGE;
  }

  prune(tx: Transaction): boolean {
    const { steady, space } = this.context.store.db;
    const next = pruneKeys(tx, this.#keysAfter, steady.now());
    this.#keysAfter = next ?? 0;
    return pruneAcked(tx, steady.now(), space.maxBytes) || next !== undefined;
  }

  /** Before the store closes. */
  flush(): Promise<void> {
    return this.context.flights.save();
  }
}
