import { createHash } from "node:crypto";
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

// A start looks twice, and making the schema takes 20 ms.
let lastFoundSound: string | undefined;

/**
 * The definitions in which letters have changed, and which still parse. One of another length was edited on purpose,
 * and is its editor's business.
 */
export function schemaFlaws(reader: Reader): string[] {
  const { count } = reader.get(selectVersion)!;
  const objects = schemaObjects(reader);
  const fingerprint = createHash("sha256").update(JSON.stringify([count, objects])).digest("hex");
  if (fingerprint === lastFoundSound) return [];
  const sound = new Map(soundSchema(count).map(({ name, sql }) => [name, sql]));
  const flaws = objects
    .filter(({ name, sql }) => sql?.length === sound.get(name)?.length && sql && sql !== sound.get(name))
    .map(({ type, name }) => `The definition of ${type} ${name} is damaged.`);
  if (flaws.length === 0) lastFoundSound = fingerprint;
  return flaws;
}
