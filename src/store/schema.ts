import { Connection } from "./connection.ts";
import { MIGRATIONS } from "./migration_files.ts";
import { migrate } from "./migrations.ts";
import { type Reader, type RowOf, sql } from "./sql.ts";

const selectObjects = sql("SELECT type, name, tbl_name, rootpage + 0 AS rootpage, sql FROM sqlite_schema", [], {
  type: "text?",
  name: "text?",
  tbl_name: "text?",
  rootpage: "int?",
  sql: "text?",
});
const selectVersion = sql("SELECT user_version + 0 AS count FROM pragma_user_version", [], { count: "int" });

/** A table, an index or a trigger, as SQLite lists it. */
export type SchemaObject = RowOf<typeof selectObjects>;

export function schemaObjects(reader: Reader): SchemaObject[] {
  return reader.all(selectObjects);
}

/** The schema that the first `migrationCount` migrations make. */
export function soundSchema(migrationCount: number): SchemaObject[] {
  using connection = new Connection(":memory:");
  connection.exec("PRAGMA auto_vacuum = INCREMENTAL");
  migrate(connection, 0, MIGRATIONS.slice(0, migrationCount));
  return schemaObjects(connection);
}

/**
 * The definitions in which letters have changed, and which still parse. One of another length was edited on purpose,
 * and is its editor's business.
 */
export function schemaFlaws(reader: Reader): string[] {
  const sound = new Map(soundSchema(reader.get(selectVersion)!.count).map(({ name, sql }) => [name, sql]));
  return schemaObjects(reader)
    .filter(({ name, sql }) => sql?.length === sound.get(name)?.length && sql && sql !== sound.get(name))
    .map(({ type, name }) => `The definition of ${type} ${name} is damaged.`);
}
