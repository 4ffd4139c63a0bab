import { statfsSync } from "node:fs";
import { dirname, join } from "node:path";
import { MIB, NO_BYTES, randomBytes } from "../base/bytes/bytes.ts";
import type { Clock } from "../base/time/clock.ts";
import { errnoOf, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../base/files/io.ts";
import { formatSize, isoTime } from "../base/text/units.ts";
import { completeBackup, isBackup } from "./backup_file.ts";
import { requireStore } from "./open.ts";
import type { StorePaths } from "./paths.ts";
import { takeSnapshot } from "./snapshot.ts";

// A backup must not take the last of a disk that a node may be writing to.
const SPARE_BYTES = 8 * MIB;

/** What a backup may replace, and how to stop it. */
export interface BackupOptions {
  /** Whether an earlier backup at that path may be replaced. No other file ever is. */
  readonly replace?: boolean;
  readonly signal?: AbortSignal;
}

/** A backup that was written. */
export interface Backup {
  readonly file: string;
  readonly bytes: number;
  readonly spool_files: number;
  /** Spool files that the store had lost already. */
  readonly missing_files: number;
}

/** A time as part of a file's name. */
export function fileStamp(wallMs: number): string {
  return isoTime(wallMs).replace(/[-:]|\.\d+/g, "");
}

/** Writes a backup, which appears only when it is whole and durable. It needs the store's lock, and no key. */
export async function backUp(
  paths: StorePaths,
  file: string,
  clock: Clock,
  options: BackupOptions = {},
): Promise<Backup> {
  requireStore(paths);
  await checkVacant(file, options);
  const partial = `${file}.${randomBytes(4).toHex()}.partial`;
  try {
    checkRoom(paths, dirname(file));
    createFile(partial, NO_BYTES, 0o600);
    const createdAt = isoTime(clock.wallMs());
    using snapshot = await takeSnapshot(paths, partial, clock);
    const spool = [...snapshot.files].flatMap(([name, held]) => held ? [[name, held] as const] : []);
    await completeBackup(partial, spool, createdAt, options.signal);
    await checkVacant(file, options);
    Deno.renameSync(partial, file);
    syncFolder(dirname(file));
    const missing_files = snapshot.files.size - spool.length;
    return { file, bytes: Deno.statSync(file).size, spool_files: spool.length, missing_files };
  } catch (cause) {
    if (statIfPresent(dirname(file))?.isDirectory) {
      for (const suffix of ["", "-journal", "-wal", "-shm"]) removeIfPresent(partial + suffix);
    }
    if (cause instanceof StowlineError || !errnoOf(cause)) throw cause;
    const advice = "Check that its folder exists, has room, and that this user may write there.";
    throw new StowlineError("backend", `${file} cannot be written (${errnoOf(cause)}). ${advice}`, { cause });
  }
}

async function checkVacant(file: string, { replace }: BackupOptions): Promise<void> {
  const present = statIfPresent(file);
  if (!present || (replace && present.isFile && await isBackup(file))) return;
  const advice = replace || !present.isFile
    ? " and is not a backup. Name a new file."
    : ". Name a new file, or add --force to replace an earlier backup.";
  throw new StowlineError("conflict", `${file} exists${advice}`);
}

function checkRoom({ database, wal, spool }: StorePaths, dir: string): void {
  const spooled = statIfPresent(spool) ? [...Deno.readDirSync(spool)].map(({ name }) => join(spool, name)) : [];
  const neededBytes = [database, wal, ...spooled].reduce((sum, path) => sum + (statIfPresent(path)?.size ?? 0), 0);
  const { bavail, bsize } = statfsSync(dir);
  if (bavail * bsize >= neededBytes + SPARE_BYTES) return;
  throw new StowlineError(
    "store_full",
    `${dir} has ${formatSize(bavail * bsize)} free, and the backup needs ${formatSize(neededBytes + SPARE_BYTES)}. ` +
      "Free some space, or back up to another disk.",
  );
}
