import { rangeOf, rowsUpTo, spanOf } from "../table/runs.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { InboxContext } from "./context.ts";
import { suspendLeases } from "./leases.ts";
import { SeenPruner } from "./seen_pruner.ts";
import { discardStalePartials } from "./transfers.ts";

const EXPIRY_PAGE = 500;

// A leased message is left to its consumer.
const selectExpired = sql(
  `SELECT position AS key, span FROM inbox LEFT JOIN inbox_claims USING (position)
   WHERE expires_tick <= ?1 AND status < 4 AND NOT coalesce(leased AND until_tick > ?1, 0)
   ORDER BY expires_tick`,
  ["int"],
  { key: "int", span: "int" },
);

/** The running node's chores in the inbox. Each does a bounded step, and says whether more is left. */
export class InboxUpkeep {
  readonly pruner: SeenPruner;

  constructor(private readonly context: InboxContext) {
    this.pruner = new SeenPruner(context.store.db.steady);
  }

  /** At start-up. `lostFiles` are the spool files that have a row and no file. */
  recover(tx: Transaction, lostFiles: readonly string[]): void {
    suspendLeases(tx);
    for (const name of lostFiles) this.context.table.deadLetterSpoolOwner(tx, name);
    this.prune(tx);
  }

  nextExpiryTick(): number | undefined {
    return this.context.table.nextExpiryTick(this.context.store.db.reader);
  }

  expire(tx: Transaction): boolean {
    const expired = rowsUpTo(tx.each(selectExpired, this.context.store.db.steady.now()), EXPIRY_PAGE);
    this.context.table.deadLetterExpired(tx, expired.map(rangeOf));
    return spanOf(expired) >= EXPIRY_PAGE;
  }

  prune(tx: Transaction): boolean {
    const { spool, db } = this.context.store;
    if (this.pruner.hasWork) this.pruner.step(tx);
    else discardStalePartials(tx, spool, db.steady.now());
    return this.pruner.hasWork;
  }
}
