// A single hub's store, as rows for the tables of the same names in PostgreSQL.
import { createHash } from "node:crypto";
import { StowlineError } from "../../../base/errors.ts";
import { Connection } from "../../../store/connection.ts";
import { hasTable } from "../../../store/migrations.ts";
import type { Store } from "../../../store/open.ts";
import { madeStatement, type Reader, sql, type SqlType, type Statement } from "../../../store/sql.ts";
import { postgresSql } from "../dialect.ts";

/** Each store keeps its own of these. */
const NOT_COPIED = ["migrations", "keyring", "steady_clock", "topics"];
/** About what PostgreSQL needs for a row beside its values. */
const ROW_BYTES = 100;

// In the order in which they were made, so a row comes after those that it refers to.
const selectColumns = postgresSql(
  `SELECT relname::text AS table, attname::text AS name, CAST(attidentity <> '' AS INT) AS counts,
     CASE atttypid WHEN 'bytea'::regtype THEN 'blob?' WHEN 'text'::regtype THEN 'text?' ELSE 'int?' END AS type
   FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
   WHERE relnamespace = current_schema()::regnamespace AND relkind = 'r' AND attnum > 0 AND NOT attisdropped
   ORDER BY c.oid, attnum`,
  [],
  { table: "text", name: "text", counts: "int", type: "text" },
);
const selectFiles = sql("SELECT name, reserved_bytes FROM spool_files WHERE owned = 1 ORDER BY name", [], {
  name: "text",
  reserved_bytes: "int",
});

type Value = number | string | Uint8Array | null;

/** A table that both stores have. */
export interface CopiedTable {
  readonly name: string;
  readonly select: Statement;
  readonly insert: Statement;
  /** The column that numbers new rows, if it has one. */
  readonly counter: string | undefined;
}

/** One row on its way. */
export interface CopiedRow {
  readonly table: CopiedTable;
  readonly values: Value[];
  readonly bytes: number;
}

/** What a store holds in all. */
export interface SourceSurvey {
  readonly fingerprint: string;
  /** Rows and spool files. */
  readonly count: number;
  readonly bytes: number;
}

/** Reads a store that is open `alone`. The same store always gives its rows and files in the same order. */
export class SourceTables implements Disposable {
  readonly tables: readonly CopiedTable[];
  /** The spool files that are there. A missing one makes a dead letter later, as it would have here. */
  readonly files: readonly { name: string; reserved_bytes: number }[];
  // Its own, since a read stays open while the rows are written.
  readonly #connection: Connection;

  constructor(readonly store: Store, target: Reader) {
    const { reader } = store.db;
    this.tables = [...Map.groupBy(target.all(selectColumns), ({ table }) => table)]
      .filter(([name]) => !NOT_COPIED.includes(name) && hasTable(reader, name))
      .map(([name, columns]) => {
        const list = columns.map((column) => `"${column.name}"`).join(", ");
        const text = `INSERT INTO ${name} (${list}) VALUES (${columns.map(() => "?").join(", ")})`;
        const insert = { text, params: columns.map(({ type }) => type as SqlType), columns: {} };
        const counter = columns.find(({ counts }) => counts === 1)?.name;
        return { name, select: madeStatement(`SELECT ${list} FROM ${name}`), insert, counter };
      });
    this.files = reader.all(selectFiles).filter(({ name }) => store.spool.isPresent(name));
    this.#connection = new Connection(store.paths.database, true);
  }

  *rows(): Generator<CopiedRow> {
    for (const table of this.tables) {
      for (const row of this.#connection.each(table.select)) {
        const values: Value[] = Object.values(row);
        const bytes = values.reduce<number>(
          (sum, value) => sum + (typeof value === "number" ? 8 : value?.length ?? 0),
          0,
        );
        yield { table, values, bytes: ROW_BYTES + bytes };
      }
    }
  }

  /** Reads every row. Throws if one is damaged, or has a value that PostgreSQL cannot hold. */
  survey(): SourceSurvey {
    const hash = createHash("sha256");
    let count = this.files.length;
    let bytes = this.files.reduce((sum, file) => sum + file.reserved_bytes, 0);
    for (const row of this.rows()) {
      for (const value of row.values) {
        if (typeof value === "string" && value.includes("\0")) {
          const problem = `A text in the table ${row.table.name} has a NUL character, which PostgreSQL cannot hold.`;
          throw new StowlineError("invalid_request", `${problem} Take [cluster] out, and run \`stowline check\`.`);
        }
        hash.update(value instanceof Uint8Array ? value : `${value}\0`);
      }
      count++;
      bytes += row.bytes;
    }
    return { fingerprint: hash.digest("hex"), count, bytes };
  }

  [Symbol.dispose](): void {
    this.#connection.close();
  }
}
