// Copies what can be read of a damaged database into a new one. It reads the pages itself, since SQLite stops at the
// first that is damaged, and it knows the tables only from the migrations.
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { createFile } from "../../base/files/io.ts";
import type { Connection } from "../connection.ts";
import { openForWriting } from "../sqlite_database.ts";
import { MIGRATIONS } from "../migration_files.ts";
import { migrate } from "../migrations.ts";
import type { StorePaths } from "../paths.ts";
import { type SchemaObject, schemaObjects } from "../schema.ts";
import { madeStatement } from "../sql.ts";
import { findFormat } from "./format.ts";
import { PageFile } from "./page_file.ts";
import type { StoredValue } from "./record.ts";
import { indexColumns, TableCopy } from "./table_copy.ts";
import { TreePage } from "./tree_page.ts";
import { assignPages, type Tree } from "./trees.ts";

/** What an index still says of a row that is gone: its `rowid`, and the indexed columns. */
export type LostRow = Readonly<Record<string, StoredValue>>;

/** What could not be saved. */
export interface Salvage {
  /** The tables that had a row or a page which could not be read. */
  readonly damagedTables: ReadonlySet<string>;
  /** By table. A damaged index can name a row that never was. */
  readonly lostRows: ReadonlyMap<string, readonly LostRow[]>;
  /** False if the file, and so the copy, is of an older format. */
  readonly isCurrentFormat: boolean;
}

/** The caller holds the store alone, and has no connection to it. The damaged files are only read. */
export function salvageDatabase(damaged: StorePaths, target: string, nowMs: number): Salvage {
  using file = new PageFile(damaged);
  const { migrationCount, roots } = findFormat(file, damaged.database);
  createFile(target, NO_BYTES, 0o600);
  using connection = openForWriting(target, "full");
  // Nobody uses the copy until it is whole, and a WAL would need as much room again.
  connection.exec("PRAGMA journal_mode = DELETE");
  migrate(connection, nowMs, MIGRATIONS.slice(0, migrationCount));
  connection.exec("PRAGMA foreign_keys = OFF");

  const objects = schemaObjects(connection);
  const ofType = (wanted: string): SchemaObject[] => objects.filter(({ type }) => type === wanted);
  const trees = new Map<string, Tree>();
  for (const [name, root] of roots) trees.set(name, { root, hasRowids: indexColumns(connection, name).length === 0 });
  const pages = assignPages(file, [...trees.values()]);
  const pagesOf = (name: string): Iterable<TreePage> => {
    const tree = trees.get(name)!;
    return pages.get(tree)!.values().map((page) => new TreePage(file, page, tree.hasRowids));
  };

  const damagedTables = new Set<string>();
  const lostRows = new Map<string, LostRow[]>();
  connection.transact(() => {
    for (const { name } of ofType("trigger")) connection.exec(`DROP TRIGGER "${name}"`);
    // The counters of AUTOINCREMENT go first, so that the rows raise them and add no second one.
    const tables = ofType("table").map(({ name }) => name!).filter((name) => name !== "migrations")
      .sort((a, b) => Number(b === "sqlite_sequence") - Number(a === "sqlite_sequence"));
    for (const table of tables) {
      if (!copyTable(new TableCopy(connection, table), pagesOf(table))) damagedTables.add(table);
      if (!trees.get(table)!.hasRowids) continue;
      const indexes = ofType("index").filter(({ tbl_name }) => tbl_name === table);
      const lost = indexes.flatMap(({ name }) => findLostRows(connection, table, name!, pagesOf(name!)));
      lostRows.set(table, lost);
    }
    for (const { sql } of ofType("trigger")) connection.exec(sql!);
  });
  return { damagedTables, lostRows, isCurrentFormat: migrationCount === MIGRATIONS.length };
}

/** True if nothing was lost. */
function copyTable(copy: TableCopy, pages: Iterable<TreePage>): boolean {
  let isAllRead = true;
  for (const page of pages) {
    const { cells, isWhole } = page.cells();
    for (const cell of cells) copy.add(cell);
    isAllRead &&= isWhole;
  }
  return copy.finish() === 0 && isAllRead;
}

function findLostRows(connection: Connection, table: string, index: string, pages: Iterable<TreePage>): LostRow[] {
  const columns = indexColumns(connection, index);
  const selectRow = madeStatement(`SELECT 1 FROM "${table}" WHERE rowid = ?`);
  const lost: LostRow[] = [];
  for (const page of pages) {
    for (const { values } of page.cells().cells) {
      const rowid = values[columns.length - 1];
      if (typeof rowid !== "number" || connection.get(selectRow, rowid)) continue;
      lost.push(Object.fromEntries(columns.map((name, place) => [name, values[place]!])));
    }
  }
  return lost;
}
