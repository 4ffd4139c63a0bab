// What a new release has to pass while the old one still serves. Nothing here changes the store.
import { basename, join } from "node:path";
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { removeIfPresent } from "../../base/files/io.ts";
import { shareOwner } from "../../base/files/ownership.ts";
import { quote } from "../../base/text/text.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder, type UpgradeAttempt } from "../../sites/upgrade/release_folder.ts";
import { backUp } from "../../store/backup.ts";
import { unpackBackup } from "../../store/backup_file.ts";
import { openForWriting } from "../../store/sqlite_database.ts";
import type { Migration } from "../../store/migration_files.ts";
import { storePaths } from "../../store/paths.ts";
import { forgetUnfinishedFiles } from "../../store/snapshot.ts";
import { Candidate } from "./candidate.ts";
import { trustedFile } from "./verify.ts";

/** Where the backup before an upgrade goes. Each replaces the last. */
function backupFileOf(config: Config): string {
  return join(config.backup.dir, `${basename(pathsOf(config).database, ".db")}-before-upgrade.backup`);
}

/** Runs the self-test, backs up, and rehearses on a copy. Returns the migrations that the release will apply. */
export async function checkRelease(
  config: Config,
  { clock, log }: Runtime,
  { order: { version }, mustConnect }: UpgradeAttempt,
  signal: AbortSignal,
): Promise<Migration[]> {
  const folder = new ReleaseFolder(pathsOf(config));
  const file = await trustedFile(config, folder.fileOf(version));
  const { upgrade_timeout: timeoutMs, upgrade_trial: stayUpMs } = config.remote;
  const step = async <T>(name: string, work: () => Promise<T>): Promise<T> => {
    log.info("checking a release", { version, step: name });
    folder.tidy();
    Deno.mkdirSync(folder.scratch, { mode: 0o700 });
    return await work().catch((cause) => {
      throw new StowlineError("unavailable", `The ${name} failed. ${messageOf(cause)}`, { cause });
    });
  };

  await step("self-test", async () => {
    await using selftest = new Candidate(file, ["selftest", "--dir", folder.scratch], clock, signal);
    await selftest.untilSuccess(timeoutMs);
  });
  await step("backup", () => backUp(pathsOf(config), clearedBackupFile(config), clock, { replace: true, signal }));
  const report = await step("rehearsal on a copy of the store", async () => {
    await unpackCopy(config, folder.scratch);
    await using node = new Candidate(file, ["run", "--config", config.path], clock, signal, "rehearsal");
    const report = await node.untilProven({ timeoutMs, stayUpMs: 0, mustConnect });
    // There may be no way back from a migration, so such a release has to last here too.
    return report.migrations.length > 0 ? await node.untilProven({ timeoutMs, stayUpMs, mustConnect }) : report;
  });
  folder.tidy();

  if (report.version !== version) {
    throw new StowlineError(
      "conflict",
      `The release is signed as ${version}, but calls itself ${quote(report.version)}.`,
    );
  }
  if (report.migrations.length > 0 && !config.storage.upgrade) {
    throw new StowlineError(
      "forbidden",
      "The release changes the layout of the database, which the site does not allow. " +
        `To allow it, the site needs this line under [storage] in ${config.path}: upgrade = true`,
    );
  }
  return report.migrations;
}

/** Makes the backup's folder, and removes what a power cut has left of an earlier try. */
function clearedBackupFile(config: Config): string {
  const file = backupFileOf(config);
  const { dir } = config.backup;
  Deno.mkdirSync(dir, { recursive: true, mode: 0o700 });
  shareOwner(dir, config.storage.dir);
  for (const { name } of Deno.readDirSync(dir)) {
    if (name.startsWith(`${basename(file)}.`) && name.includes(".partial")) removeIfPresent(join(dir, name));
  }
  return file;
}

/** The copy comes from the backup, which proves that too. */
async function unpackCopy(config: Config, dir: string): Promise<void> {
  const copy = storePaths(dir, config.storage.name);
  Deno.mkdirSync(copy.spool, { mode: 0o700 });
  await unpackBackup(backupFileOf(config), copy);
  using connection = openForWriting(copy.database, "relaxed");
  forgetUnfinishedFiles(connection);
}
