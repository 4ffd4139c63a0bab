import type { Spool } from "./spool.ts";
import { sql, type Transaction } from "./sql.ts";

const selectUnowned = sql("SELECT name FROM spool_files WHERE owned = 0", [], { name: "text" });

/** Matches rows with files at start-up. Returns the owned files that are gone, whose messages the caller sets aside. */
export function reconcileSpool(tx: Transaction, spool: Spool): string[] {
  const lost = spool.medium.reconcile(tx);
  sweepSpool(tx, spool);
  return lost;
}

/** Removes the files whose writer died before it could commit. */
export function sweepSpool(tx: Transaction, spool: Spool): void {
  for (const { name } of tx.all(selectUnowned)) {
    if (!spool.isBeingWritten(name)) spool.remove(tx, name);
  }
}
