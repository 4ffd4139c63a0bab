// Takes a newer release's migrations off a store, and keeps all that was written since. That is sound only for
// migrations that add, and only while what they added holds nothing: the store is then one that this release could have
// written itself.
import { StowlineError } from "../base/errors.ts";
import { Connection } from "./connection.ts";
import { type Migration, MIGRATIONS } from "./migration_files.ts";
import { migrate } from "./migrations.ts";
import { madeStatement, type Reader, sql } from "./sql.ts";

const selectApplied = sql("SELECT name FROM migrations WHERE name = ?", ["text"], { name: "text" });
const deleteApplied = sql("DELETE FROM migrations WHERE name = ?", ["text"]);
const selectDefault = sql(
  "SELECT coalesce(dflt_value, 'NULL') AS value FROM pragma_table_info(?) WHERE name = ?",
  ["text", "text"],
  { value: "text" },
);

const COMMENT_OR_STRING = /('(?:[^']|'')*')|--.*|\/\*[^]*?\*\//g;
const STATEMENT = /CREATE\s+TRIGGER\b[^]*?;\s*END\b|(?:'(?:[^']|'')*'|[^;'\s])(?:'(?:[^']|'')*'|[^;'])*/gi;
// With IF NOT EXISTS, the thing may be an older one.
const CREATE = /^CREATE\s+(?:UNIQUE\s+)?(TABLE|INDEX|TRIGGER|VIEW)\s+(?!IF\s)(\w+)/i;
const ADD_COLUMN = /^ALTER\s+TABLE\s+(\w+)\s+ADD\s+(?:COLUMN\s+)?(\w+)/i;
const ADD_TOPICS = /^INSERT\s+INTO\s+topics\s*\(name\)\s*(VALUES[^]*)/i;
const INSERT = /^INSERT\s+INTO\s+(\w+)/i;

/** Undoes those of `added` that the store has had, in one transaction. Throws `bad_schema` if that would lose anything. */
export function undoMigrations(
  connection: Connection,
  added: readonly Migration[],
  known: readonly Migration[] = MIGRATIONS,
): void {
  const applied = added.filter(({ name }) => connection.get(selectApplied, name));
  if (applied.length === 0) return;
  using fresh = new Connection(":memory:");
  migrate(fresh, 0, [...known, ...applied]);
  const statements = applied.flatMap(({ name, script }) => statementsOf(script).map((text) => ({ name, text })));
  const newTables = statements.map(({ text }) => CREATE.exec(text)?.[2]);

  connection.transact(() => {
    for (const { name, text } of statements.toReversed()) {
      if (newTables.includes(INSERT.exec(text)?.[1] ?? "")) continue;
      const obstacle = undoStatement(connection, fresh, text);
      if (obstacle) throw new StowlineError("bad_schema", `The migration ${name} cannot be undone: ${obstacle}.`);
    }
    for (const { name } of applied) connection.run(deleteApplied, name);
    connection.exec(`PRAGMA user_version = ${known.length}`);
  });
}

function statementsOf(script: string): string[] {
  return script.replace(COMMENT_OR_STRING, (_, text?: string) => text ?? " ").match(STATEMENT) ?? [];
}

/** Returns what is in the way, if anything. `fresh` is a store on which the migrations have only just run. */
function undoStatement(connection: Connection, fresh: Reader, text: string): string | void {
  const [, kind, name] = CREATE.exec(text) ?? [];
  if (kind) {
    if (kind.toUpperCase() === "TABLE" && !hasSameRows(connection, fresh, name!)) return `the table ${name} is in use`;
    return connection.exec(`DROP ${kind} ${name}`);
  }
  const [, table, column] = ADD_COLUMN.exec(text) ?? [];
  if (table && column) {
    const { value } = connection.get(selectDefault, table, column)!;
    const used = connection.get(madeStatement(`SELECT 1 FROM ${table} WHERE ${column} IS NOT ${value} LIMIT 1`));
    return used ? `the column ${table}.${column} is in use` : connection.exec(`ALTER TABLE ${table} DROP ${column}`);
  }
  const topics = ADD_TOPICS.exec(text)?.[1];
  return topics ? connection.exec(`DELETE FROM topics WHERE name IN (${topics})`) : "it changes what was there";
}

function hasSameRows(one: Reader, fresh: Reader, table: string): boolean {
  const expected = fresh.all(madeStatement(`SELECT * FROM ${table}`));
  const found = one.all(madeStatement(`SELECT * FROM ${table} LIMIT ${expected.length + 1}`));
  return JSON.stringify(found) === JSON.stringify(expected);
}
