import { SqliteAuditLog } from "../audit/audit_log.ts";
import { type ErrorCode, StowlineError } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import type { Config } from "../config/schema.ts";
import { fileStamp } from "../store/backup.ts";
import { unpackBackup } from "../store/backup_file.ts";
import { openForWriting } from "../store/sqlite_database.ts";
import { unlock } from "../store/keyring.ts";
import type { StorePaths } from "../store/paths.ts";
import { lockStore, openToInspect } from "../store/open.ts";
import { commitReplacement, finishReplacement, keptFolder, startReplacement } from "../store/replacement.ts";
import { forgetUnfinishedFiles } from "../store/snapshot.ts";
import { rethrowFull } from "../store/spool_file.ts";
import { type CheckReport, checkStore } from "./check.ts";
import { findReadmitted, type Readmitted } from "./readmitted.ts";
import type { Runtime } from "../app/runtime.ts";
import { configuredKeys, markerOf, openOrCreateStore, pathsOf, requireOwnStore } from "../app/store.ts";

/** With one of these failed, a store does not open at all. */
const FATAL: Record<string, ErrorCode> = { integrity: "backend", migrations: "bad_schema", key: "bad_key" };

/** Who restores, and how strictly. */
export interface RestoreOptions {
  readonly actor: string;
  /** Take a backup of a store that was already damaged in part. */
  readonly force: boolean;
  /** Stop after verifying. The node may be running. */
  readonly dryRun: boolean;
}

/** What a restore did, or would do. */
export interface Restoration {
  readonly restored: boolean;
  readonly created_at: string;
  readonly spool_files: number;
  /** The folder with the store that was replaced. */
  readonly kept: string | null;
  readonly readmitted: readonly Readmitted[];
}

/** Unpacks and checks a backup beside the store, and only then swaps the two. */
export async function restore(
  config: Config,
  runtime: Runtime,
  file: string,
  options: RestoreOptions,
): Promise<Restoration> {
  requireOwnStore(config);
  const { clock, log } = runtime;
  const paths = pathsOf(config);
  using _lock = await lockStore({ paths, access: options.dryRun ? "command" : "alone", clock, log });
  using staged = startReplacement(paths);
  const { created_at, spool } = await unpackBackup(file, staged).catch(rethrowFull);
  const stagedConfig = configForStaged(config, staged);
  const report = await checkStore(stagedConfig, runtime, file);
  refuseUnlessSound(file, report, options.force);
  const summary = { created_at, spool_files: spool.length };
  const readmitted = findReadmitted(staged, paths);
  if (options.dryRun) return { restored: false, ...summary, kept: null, readmitted };

  {
    using connection = openForWriting(staged.database, "full");
    forgetUnfinishedFiles(connection);
  }
  if (config.storage.upgrade || report.pending_migrations.length === 0) {
    // As a node opens it, so that a backup under CA_MASTER_KEY_OLD comes back under the current key.
    const store = await openOrCreateStore(stagedConfig, runtime, "node");
    await new SqliteAuditLog(store)
      .append({ actor: options.actor, action: "store.restore", subject: file, after: summary })
      .finally(() => store.close());
  }
  return { restored: true, ...summary, kept: swapIn(config, runtime, staged), readmitted };
}

/** Gives a node whose store is lost a new, empty one. Returns the folder with the store that was replaced, if any. */
export async function restoreEmpty(
  config: Config,
  runtime: Runtime,
  { actor, force }: Omit<RestoreOptions, "dryRun">,
): Promise<string | null> {
  requireOwnStore(config);
  const paths = pathsOf(config);
  using _lock = await lockStore({ paths, access: "alone", clock: runtime.clock, log: runtime.log });
  if (statIfPresent(paths.database)?.size && !force) {
    const advice = "If it is damaged, run `stowline check --repair`. To set it aside all the same, add --force.";
    throw new StowlineError("conflict", `There is a store at ${paths.database}. ${advice}`);
  }
  using staged = startReplacement(paths);
  const store = await openOrCreateStore(configForStaged(config, staged), runtime, "alone");
  await new SqliteAuditLog(store).append({ actor, action: "store.create", subject: paths.database })
    .finally(() => store.close());
  return swapIn(config, runtime, staged);
}

/** The config as it would be for the store that is being built to replace its own. */
export function configForStaged(config: Config, staged: StorePaths): Config {
  return { ...config, storage: { ...config.storage, dir: staged.dir, durability: "full" } };
}

/** Makes the staged store the node's own. Returns the folder with the one that it had, if any. */
function swapIn(config: Config, runtime: Runtime, staged: StorePaths): string | null {
  const paths = pathsOf(config);
  {
    using reader = openToInspect(staged);
    using choice = configuredKeys(config, runtime);
    const { keys } = unlock(reader, choice, staged.database)!;
    markerOf(config, runtime)?.remember(keys, runtime.log);
    keys.destroy();
  }
  const hadStore = statIfPresent(paths.database) !== undefined;
  const kept = keptFolder(paths, `replaced-${fileStamp(runtime.clock.wallMs())}`);
  commitReplacement(paths, kept);
  finishReplacement(paths);
  return hadStore ? kept : null;
}

function refuseUnlessSound(file: string, { checks }: CheckReport, force: boolean): void {
  const failed = checks.filter(({ status }) => status === "failed");
  const fatal = failed.find(({ name }) => name in FATAL);
  if (fatal) throw new StowlineError(FATAL[fatal.name]!, `${file} was not restored. ${fatal.problems[0]}`);
  if (failed.length === 0 || force) return;
  throw new StowlineError(
    "conflict",
    `${file} was not restored, since its store was damaged already. ${
      failed.map(({ problems }) => problems[0]).join(" ")
    } ` +
      "Use an older backup, or add --force and then run `stowline check`.",
  );
}
