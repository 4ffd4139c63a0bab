import { removeIfPresent } from "../base/files/io.ts";
import type { Spool } from "./spool.ts";
import { sql, type Transaction } from "./sql.ts";

const FILE_NAME = /^[0-9a-f]{32}$/;

const unconfirmAll = sql("UPDATE spool_files SET confirmed = 0", []);
const confirm = sql("UPDATE spool_files SET confirmed = 1 WHERE name = ?", ["text"]);
const selectUnconfirmed = sql("SELECT name FROM spool_files WHERE confirmed = 0 AND owned = 1", [], { name: "text" });
const selectUnowned = sql("SELECT name FROM spool_files WHERE owned = 0", [], { name: "text" });

/** Matches rows with files at start-up. Returns the owned files that are gone, whose messages the caller sets aside. */
export function reconcileSpool(tx: Transaction, spool: Spool): string[] {
  tx.run(unconfirmAll);
  for (const { name, isFile } of Deno.readDirSync(spool.dir)) {
    if (!isFile || tx.run(confirm, name) > 0) continue;
    if (FILE_NAME.test(name) && !spool.isBeingWritten(name)) removeIfPresent(spool.pathOf(name));
  }
  sweepSpool(tx, spool);
  return tx.all(selectUnconfirmed).map(({ name }) => name);
}

/** Removes the files whose writer died before it could commit. */
export function sweepSpool(tx: Transaction, spool: Spool): void {
  for (const { name } of tx.all(selectUnowned)) {
    if (!spool.isBeingWritten(name)) spool.remove(tx, name);
  }
}
