import type { Connection } from "./connection.ts";
import { type Migration, MIGRATIONS } from "./migration_files.ts";
import { checksumOf, notYetApplied, refuseHistory } from "./migration_history.ts";
import { type Reader, sql } from "./sql.ts";

const CREATE_HISTORY = `CREATE TABLE IF NOT EXISTS migrations (
  name TEXT PRIMARY KEY, sha256 TEXT NOT NULL, applied_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID`;

const selectTable = sql("SELECT name FROM sqlite_schema WHERE type = 'table' AND name = ?", ["text"], {
  name: "text?",
});
const selectApplied = sql("SELECT name, sha256 FROM migrations ORDER BY name", [], { name: "text", sha256: "text" });
const insertApplied = sql("INSERT INTO migrations VALUES (?, ?, ?)", ["text", "text", "int"]);

export function hasTable(reader: Reader, name: string): boolean {
  return reader.get(selectTable, name) !== undefined;
}

/** Verifies the migrations that the database has had, and returns those that it has not. */
export function pendingMigrations(connection: Connection, known: readonly Migration[] = MIGRATIONS): Migration[] {
  const applied = hasTable(connection, "migrations") ? connection.all(selectApplied) : [];
  const pending = notYetApplied(applied, known, connection.path);
  // The last entries can be missing too, which would otherwise look like an upgrade.
  if (connection.pragma("user_version") > applied.length) {
    const name = pending[0]?.name ?? `number ${applied.length + 1}`;
    refuseHistory(connection.path, `${name} is missing from its history. Restore a backup.`);
  }
  return pending;
}

/** Applies each pending migration in its own transaction. */
export function migrate(connection: Connection, nowMs: number, known: readonly Migration[] = MIGRATIONS): void {
  for (let done = false; !done;) {
    connection.control("BEGIN IMMEDIATE");
    try {
      // Looked up under the lock, since another process may be doing the same.
      const [next] = pendingMigrations(connection, known);
      if (next) {
        connection.exec(`${CREATE_HISTORY};\n${next.script};\nPRAGMA user_version = ${known.indexOf(next) + 1}`);
        connection.run(insertApplied, next.name, checksumOf(next), nowMs);
      }
      connection.control("COMMIT");
      done = !next;
    } finally {
      if (connection.inTransaction) connection.control("ROLLBACK");
    }
  }
}
