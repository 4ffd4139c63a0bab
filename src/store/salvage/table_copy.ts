import { hasCode } from "../../base/errors.ts";
import type { Connection } from "../connection.ts";
import { madeStatement, sql } from "../sql.ts";
import type { StoredValue } from "./record.ts";
import type { TreeCell } from "./tree_page.ts";

const SQLITE_CONSTRAINT = 19;
const SQLITE_MISMATCH = 20;

const selectColumns = sql(
  "SELECT CAST(name AS TEXT) AS name, CAST(type AS TEXT) AS type, pk + 0 AS pk FROM pragma_table_info(?)",
  ["text"],
  { name: "text", type: "text", pk: "int" },
);
const selectIndexColumns = sql("SELECT coalesce(name, 'rowid') AS name FROM pragma_index_xinfo(?)", ["text"], {
  name: "text",
});

/** The columns of an index, or of a table without rowids, in the order of its records. */
export function indexColumns(connection: Connection, name: string): string[] {
  return connection.all(selectIndexColumns, name).map(({ name }) => name);
}

/** Puts the cells that were read from a damaged table into the same table of a sound database. */
export class TableCopy {
  readonly hasRowids: boolean;
  /** In the order of a record's values. */
  readonly #columns: readonly string[];
  /** The column that is another name for the rowid, for which a record holds null. */
  readonly #rowidColumn: string | undefined;
  readonly #verb: string;
  readonly #displaced: TreeCell[] = [];

  constructor(private readonly connection: Connection, readonly name: string) {
    const keyed = indexColumns(connection, name);
    const declared = connection.all(selectColumns, name);
    const keys = declared.filter(({ pk }) => pk > 0);
    this.hasRowids = keyed.length === 0;
    this.#columns = this.hasRowids ? declared.map(({ name }) => name) : keyed;
    if (this.hasRowids && keys.length === 1 && keys[0]!.type === "INTEGER") this.#rowidColumn = keys[0]!.name;
    // The rows that a migration put there give way to those that were stored.
    this.#verb = connection.get(madeStatement(`SELECT 1 FROM "${name}"`)) ? "REPLACE" : "INSERT";
  }

  /** A row that is refused is tried again by `finish`. */
  add(cell: TreeCell): void {
    if (!this.#insert(cell)) this.#displaced.push(cell);
  }

  /** Gives new rowids to the rows whose own were damaged or taken. Returns how many rows are refused even so. */
  finish(): number {
    return this.#displaced.filter(({ values }) => !this.#insert({ rowid: undefined, values })).length;
  }

  #insert({ rowid, values }: TreeCell): boolean {
    if (values.length > this.#columns.length || !Number.isSafeInteger(rowid ?? 0)) return false;
    // A row that is older than a column has no value for it.
    const row = new Map<string, StoredValue>(values.map((value, index) => [this.#columns[index]!, value]));
    if (this.hasRowids) row.set(this.#rowidColumn ?? "rowid", rowid ?? null);
    const names = Array.from(row.keys(), (name) => `"${name}"`);
    const text = `${this.#verb} INTO "${this.name}" (${names.join()}) VALUES (${names.map(() => "?").join()})`;
    try {
      this.connection.run(madeStatement(text), ...row.values());
      return true;
    } catch (error) {
      const errcode = hasCode(error, "backend") ? (error.cause as { errcode?: number }).errcode ?? 0 : 0;
      if ([SQLITE_CONSTRAINT, SQLITE_MISMATCH].includes(errcode & 0xff)) return false;
      throw error;
    }
  }
}
