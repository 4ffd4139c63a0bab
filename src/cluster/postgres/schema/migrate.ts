import type pg from "pg";
import { errnoOf, messageOf, StowlineError } from "../../../base/errors.ts";
import type { Migration } from "../../../store/migration_files.ts";
import { checksumOf, notYetApplied } from "../../../store/migration_history.ts";
import type { PostgresSettings } from "../connection/protocol.ts";
import store from "./0001_store.sql" with { type: "text" };
import cluster from "./0002_cluster.sql" with { type: "text" };
import keysAndMove from "./0003_keys_and_move.sql" with { type: "text" };
import manyLanes from "./0004_many_lanes.sql" with { type: "text" };
import movedAcks from "./0005_moved_acks.sql" with { type: "text" };

/** The migrations of a cluster, in order. A released one is never edited. */
export const MIGRATIONS: readonly Migration[] = [
  { name: "0001_store.sql", script: store },
  { name: "0002_cluster.sql", script: cluster },
  { name: "0003_keys_and_move.sql", script: keysAndMove },
  { name: "0004_many_lanes.sql", script: manyLanes },
  { name: "0005_moved_acks.sql", script: movedAcks },
];
// A right is missing, or a name is taken. Waiting would mend neither.
const REFUSED = /^42...$/;

/** Verifies the migrations that the schema has had, and applies the others in one transaction, under a lock. */
export async function migrate(client: pg.Client, { schema, upgrade }: PostgresSettings): Promise<void> {
  if ((await pendingIn(client, schema)).length === 0) return;
  try {
    await client.query(`BEGIN; SELECT pg_advisory_xact_lock(hashtext('${schema}'), 0)`);
    // Again, since another hub may have been doing the same.
    const pending = await pendingIn(client, schema);
    if (pending.length === MIGRATIONS.length) await createHistory(client, schema);
    else if (pending.length > 0 && !upgrade) {
      const advice = "Take a backup of the database, and start one hub with storage.upgrade = true.";
      throw new StowlineError("bad_schema", `The cluster needs ${pending[0]!.name}. ${advice}`);
    }
    for (const migration of pending) {
      await client.query(migration.script);
      await client.query("INSERT INTO migrations VALUES ($1, $2, $3)", [
        migration.name,
        checksumOf(migration),
        Date.now(),
      ]);
    }
    await client.query("COMMIT");
  } catch (cause) {
    if (!REFUSED.test(errnoOf(cause) ?? "")) throw cause;
    const advice = `Make the user in cluster.url the owner of the database, or of an empty schema named ${schema}.`;
    throw new StowlineError("invalid_config", `The cluster's tables cannot be made: ${messageOf(cause)}. ${advice}`);
  }
}

/** The migrations that the schema has not had. Throws if it has had others. */
export async function pendingIn(client: pg.Client, schema: string): Promise<Migration[]> {
  const history = await client.query("SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'migrations'", [
    schema,
  ]);
  const applied = history.rowCount
    ? await client.query(`SELECT * FROM "${schema}".migrations ORDER BY name`)
    : undefined;
  return notYetApplied(applied?.rows ?? [], MIGRATIONS, `The schema ${schema}`);
}

async function createHistory(client: pg.Client, schema: string): Promise<void> {
  const existing = await client.query("SELECT FROM pg_namespace WHERE nspname = $1", [schema]);
  if (!existing.rowCount) await client.query(`CREATE SCHEMA "${schema}"`);
  await client.query(`CREATE TABLE "${schema}".migrations (
    name TEXT PRIMARY KEY, sha256 TEXT NOT NULL, applied_at BIGINT NOT NULL)`);
}
