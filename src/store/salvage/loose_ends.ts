// What is left hanging once a salvage has lost some rows.
import { join } from "node:path";
import { errnoOf } from "../../base/errors.ts";
import { openIfPresent } from "../../base/files/io.ts";
import type { StorePaths } from "../paths.ts";
import { madeStatement, type Reader, sql, type Transaction } from "../sql.ts";

const selectReferences = sql(
  `SELECT s.name AS child, CAST(k."from" AS TEXT) AS key, CAST(k."table" AS TEXT) AS parent,
     (SELECT coalesce(k."to", c.name) FROM pragma_table_info(k."table") c WHERE pk = 1) AS parent_key
   FROM sqlite_schema s, pragma_foreign_key_list(s.name) k WHERE s.type = 'table'`,
  [],
  { child: "text?", key: "text", parent: "text", parent_key: "text" },
);
const selectSpoolUsers = sql(
  "SELECT s.name FROM sqlite_schema s, pragma_table_info(s.name) c WHERE s.type = 'table' AND c.name = 'spool'",
  [],
  { name: "text?" },
);
const selectFiles = sql("SELECT name FROM spool_files", [], { name: "text" });

/** Removes the rows that refer to a row which is gone. Returns their tables. */
export function removeOrphans(tx: Transaction): string[] {
  const tables: string[] = [];
  for (const { child, key, parent, parent_key } of tx.all(selectReferences)) {
    const text = `DELETE FROM "${child}" WHERE "${key}" NOT IN (SELECT "${parent_key}" FROM "${parent}")`;
    if (tx.run(madeStatement(text)) > 0) tables.push(child!);
  }
  return tables;
}

/** Forgets the spool files that no row refers to any more. */
export function removeUnusedFiles(tx: Transaction): void {
  const used = tx.all(selectSpoolUsers).map(({ name }) => `SELECT spool FROM "${name}" WHERE spool IS NOT NULL`);
  tx.run(madeStatement(`DELETE FROM spool_files WHERE name NOT IN (${used.join(" UNION ALL ")})`));
}

/** Gives the new store the spool files that it lists. The old store keeps them too, as links where the disk has those. */
export function shareSpoolFiles(reader: Reader, from: StorePaths, to: StorePaths): void {
  for (const { name } of reader.all(selectFiles)) {
    if (!/^[0-9a-f]{32}$/.test(name)) continue;
    try {
      Deno.linkSync(join(from.spool, name), join(to.spool, name));
    } catch (error) {
      if (errnoOf(error) === "ENOENT") continue;
      Deno.copyFileSync(join(from.spool, name), join(to.spool, name));
      using copy = openIfPresent(join(to.spool, name));
      copy?.syncSync();
    }
  }
}
