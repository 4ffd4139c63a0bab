import { basename, join } from "node:path";
import { SqliteAuditLog } from "../audit/audit_log.ts";
import { statIfPresent } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Config } from "../config/schema.ts";
import { backUp, fileStamp } from "../store/backup.ts";
import { unlock } from "../store/keyring.ts";
import { pendingMigrations } from "../store/migrations.ts";
import { openToInspect } from "../store/open.ts";
import type { Runtime } from "../app/runtime.ts";
import { configuredKeys, lockExistingStore, openConfiguredStore, pathsOf } from "../app/store.ts";

/** Who migrates, and which backup comes first. */
export interface MigrateOptions {
  readonly actor: string;
  readonly dryRun: boolean;
  /** Where the backup goes; by default into backup.dir. With false, none is taken. */
  readonly backup?: string | false;
}

/** The migrations that were applied or are still to come, and the backup. */
export interface Migrated {
  readonly pending: readonly string[];
  readonly applied: readonly string[];
  readonly backup: string | null;
}

/** Applies the pending migrations after a backup, whatever `storage.upgrade` says. */
export async function migrateStore(config: Config, runtime: Runtime, options: MigrateOptions): Promise<Migrated> {
  if (config.cluster.url) {
    const { migrateCluster } = await import("./cluster/migrate.ts");
    return { ...await migrateCluster(config, runtime, options), backup: null };
  }
  const { pending, backup } = await prepare(config, runtime, options);
  if (options.dryRun || pending.length === 0) return { pending, applied: [], backup };
  const store = await openConfiguredStore(
    { ...config, storage: { ...config.storage, upgrade: true } },
    runtime,
    "alone",
  );
  await new SqliteAuditLog(store)
    .append({ actor: options.actor, action: "store.migrate", subject: "schema", after: pending })
    .finally(() => store.close());
  return { pending: [], applied: pending, backup };
}

async function prepare(config: Config, runtime: Runtime, options: MigrateOptions): Promise<Omit<Migrated, "applied">> {
  const paths = pathsOf(config);
  const { clock } = runtime;
  const pending = await findPending(config, runtime);
  if (options.dryRun || pending.length === 0 || options.backup === false) return { pending, backup: null };
  using _lock = await lockExistingStore(config, runtime, "alone");
  const { dir } = config.backup;
  if (!options.backup && !statIfPresent(dir)) {
    Deno.mkdirSync(dir, { recursive: true, mode: 0o700 });
    shareOwner(dir, paths.dir);
  }
  const name = `${basename(paths.database, ".db")}-before-${parseInt(pending[0]!)}-${fileStamp(clock.wallMs())}.backup`;
  return { pending, backup: (await backUp(paths, options.backup || join(dir, name), clock)).file };
}

/** Verifies the key too, so that a dry run fails where the real one would. */
async function findPending(config: Config, runtime: Runtime): Promise<string[]> {
  const paths = pathsOf(config);
  using _lock = await lockExistingStore(config, runtime, "command");
  using connection = openToInspect(paths);
  using choice = configuredKeys(config, runtime);
  const pending = pendingMigrations(connection);
  unlock(connection, choice, paths.database)?.keys.destroy();
  return pending.map(({ name }) => name);
}
