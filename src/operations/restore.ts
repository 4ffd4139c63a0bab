import { SqliteAuditLog } from "../audit/audit_log.ts";
import { type ErrorCode, StowlineError } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { fileStamp } from "../store/backup.ts";
import { unpackBackup } from "../store/backup_file.ts";
import { openForWriting } from "../store/database.ts";
import { lockStore } from "../store/open.ts";
import { commitReplacement, finishReplacement, startReplacement } from "../store/replacement.ts";
import { forgetUnfinishedFiles } from "../store/snapshot.ts";
import { rethrowFull } from "../store/spool_file.ts";
import { type CheckReport, checkStore } from "./check.ts";
import type { Runtime } from "../app/runtime.ts";
import { openConfiguredStore, pathsOf } from "../app/store.ts";

/** With one of these failed, a store does not open at all. */
const FATAL: Record<string, ErrorCode> = { integrity: "backend", migrations: "bad_schema", key: "bad_key" };

export interface RestoreOptions {
  readonly actor: string;
  /** Take a backup of a store that was already damaged in part. */
  readonly force: boolean;
  /** Stop after verifying. The node may be running. */
  readonly dryRun: boolean;
}

export interface Restoration {
  readonly restored: boolean;
  readonly created_at: string;
  readonly spool_files: number;
  /** The folder with the store that was replaced. */
  readonly kept: string | null;
}

/** Unpacks and checks a backup beside the store, and only then swaps the two. */
export async function restore(
  config: Config,
  runtime: Runtime,
  file: string,
  options: RestoreOptions,
): Promise<Restoration> {
  const { clock } = runtime;
  const paths = pathsOf(config);
  using _lock = await lockStore({ paths, access: options.dryRun ? "command" : "alone", clock });
  using staged = startReplacement(paths);
  const { created_at, spool } = await unpackBackup(file, staged).catch(rethrowFull);
  const stagedConfig = { ...config, storage: { ...config.storage, dir: staged.dir, durability: "full" as const } };
  const report = await checkStore(stagedConfig, runtime, file);
  refuseUnlessSound(file, report, options.force);
  const summary = { created_at, spool_files: spool.length };
  if (options.dryRun) return { restored: false, ...summary, kept: null };

  {
    using connection = openForWriting(staged.database, "full");
    forgetUnfinishedFiles(connection);
  }
  if (config.storage.upgrade || report.pending_migrations.length === 0) {
    // As a node opens it, so that a backup under CA_MASTER_KEY_OLD comes back under the current key.
    const store = await openConfiguredStore(stagedConfig, runtime, "node");
    await new SqliteAuditLog(store)
      .append({ actor: options.actor, action: "store.restore", subject: file, after: summary })
      .finally(() => store.close());
  }
  const kept = commitReplacement(paths, fileStamp(clock.wallMs())) ?? null;
  finishReplacement(paths);
  return { restored: true, ...summary, kept };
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
