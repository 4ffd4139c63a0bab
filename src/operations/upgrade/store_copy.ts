// The backup before an upgrade, and the copy of the store on which a new release is tried.
import { basename, join } from "node:path";
import { pathsOf } from "../../app/store.ts";
import { removeIfPresent } from "../../base/files/io.ts";
import { shareOwner } from "../../base/files/ownership.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import { backUp } from "../../store/backup.ts";
import { unpackBackup } from "../../store/backup_file.ts";
import { storePaths } from "../../store/paths.ts";
import { forgetUnfinishedFiles } from "../../store/snapshot.ts";
import { openForWriting } from "../../store/sqlite_database.ts";

/** Writes the backup in place of the last, and removes what a power cut has left of an earlier try. */
export async function backUpBeforeUpgrade(config: Config, clock: Clock, signal: AbortSignal): Promise<void> {
  const file = backupFileOf(config);
  const { dir } = config.backup;
  Deno.mkdirSync(dir, { recursive: true, mode: 0o700 });
  shareOwner(dir, config.storage.dir);
  for (const { name } of Deno.readDirSync(dir)) {
    if (name.startsWith(`${basename(file)}.`) && name.includes(".partial")) removeIfPresent(join(dir, name));
  }
  await backUp(pathsOf(config), file, clock, { replace: true, signal });
}

/** Makes a store in `dir`. It comes from that backup, which proves the backup too. */
export async function unpackCopy(config: Config, dir: string): Promise<void> {
  const copy = storePaths(dir, config.storage.name);
  Deno.mkdirSync(copy.spool, { recursive: true, mode: 0o700 });
  await unpackBackup(backupFileOf(config), copy);
  using connection = openForWriting(copy.database, "full");
  forgetUnfinishedFiles(connection);
}

function backupFileOf(config: Config): string {
  return join(config.backup.dir, `${basename(pathsOf(config).database, ".db")}-before-upgrade.backup`);
}
