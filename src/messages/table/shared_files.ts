// After a send to a group, several rows of the outbox name one spool file. The file stays until the last of them goes,
// and its size counts once: in the lane of the row with the highest sequence.
import type { Spool } from "../../store/spool.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";

/** The room that a row of the outbox does not count for, because a later row has its file. In SQL. */
export const COUNTED_LATER = `CASE WHEN spool IS NOT NULL
  AND EXISTS (SELECT 1 FROM outbox later WHERE later.spool = outbox.spool AND later.sequence > outbox.sequence)
  THEN size ELSE 0 END`;

const selectLastHolder = sql(
  "SELECT sequence AS key, lane FROM outbox WHERE spool = ? ORDER BY sequence DESC LIMIT 1",
  ["text"],
  { key: "int", lane: "int" },
);
const selectRollout = sql("SELECT number FROM rollouts WHERE spool = ?", ["text"], { number: "int" });

/** Whether a rollout still needs a file for its later waves. */
function isKeptByRollout(reader: Reader, spoolName: string): boolean {
  return reader.get(selectRollout, spoolName) !== undefined;
}

const selectUse = sql(
  `SELECT 1 AS used WHERE EXISTS (SELECT 1 FROM outbox WHERE spool = ?1)
     OR EXISTS (SELECT 1 FROM inbox WHERE spool = ?1) OR EXISTS (SELECT 1 FROM history WHERE spool = ?1)`,
  ["text"],
  { used: "int" },
);

/** Removes a file with the commit, unless a box, the history or a rollout still names it. True if it goes. */
export function releaseFile(tx: Transaction, spool: Spool, name: string): boolean {
  if (tx.get(selectUse, name) || isKeptByRollout(tx, name)) return false;
  spool.remove(tx, name);
  return true;
}

/** The row of the outbox that counts for a file. Undefined if no row names it. */
export function lastHolderOf(reader: Reader, spoolName: string): { key: number; lane: number } | undefined {
  return reader.get(selectLastHolder, spoolName);
}
