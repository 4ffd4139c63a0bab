import { basename, join } from "node:path";
import { removeIfPresent, statIfPresent } from "../base/files/io.ts";
import { type Clock, sleep } from "../base/time/clock.ts";
import { type Backup, backUp, fileStamp } from "./backup.ts";
import type { StorePaths } from "./paths.ts";

const MAX_RETRY_MS = 5 * 60_000;
// Numbered, so that a calendar which jumps cannot make the newest look like the oldest.
const SCHEDULED_NAME = /^(.+)-(\d{6,})-\d{8}T\d{6}Z\.backup(\.[0-9a-f]{8}\.partial.*)?$/;

/** What is backed up, where to and how often, and who hears of each result. */
export interface BackupSchedule {
  readonly paths: StorePaths;
  readonly dir: string;
  readonly everyMs: number;
  /** How many backups stay in `dir`. */
  readonly keep: number;
  readonly clock: Clock;
  onBackup(backup: Backup): void;
  onFailure(error: unknown): void;
}

/** Takes backups until the signal aborts. After a failure it tries again within five minutes. */
export async function keepBackupSchedule(schedule: BackupSchedule, signal: AbortSignal): Promise<void> {
  const { clock, everyMs } = schedule;
  let dueMs: number | undefined;
  while (!signal.aborted) {
    try {
      dueMs ??= clock.monotonicMs() + firstWaitMs(schedule);
      // One timer cannot span a month.
      while (!signal.aborted && clock.monotonicMs() < dueMs) await sleep(clock, dueMs - clock.monotonicMs(), signal);
      if (signal.aborted) return;
      schedule.onBackup(await backUpAndPrune(schedule, signal));
      dueMs = clock.monotonicMs() + everyMs;
    } catch (error) {
      if (signal.aborted) return;
      schedule.onFailure(error);
      dueMs = clock.monotonicMs() + Math.min(everyMs, MAX_RETRY_MS);
    }
  }
}

/** Counted from the last backup, so that a node which restarts often takes neither too many nor none. */
function firstWaitMs(schedule: BackupSchedule): number {
  const last = scheduledFiles(schedule).findLast(({ whole }) => whole);
  if (!last) return 0;
  const ageMs = schedule.clock.wallMs() - Deno.statSync(last.path).mtime!.getTime();
  return ageMs < 0 ? 0 : Math.max(0, schedule.everyMs - ageMs);
}

async function backUpAndPrune(schedule: BackupSchedule, signal: AbortSignal): Promise<Backup> {
  const { paths, dir, keep, clock } = schedule;
  Deno.mkdirSync(dir, { recursive: true, mode: 0o700 });
  const found = scheduledFiles(schedule);
  for (const { path, whole } of found) if (!whole) removeIfPresent(path);
  const earlier = found.filter(({ whole }) => whole);
  const number = String((earlier.at(-1)?.number ?? 0) + 1).padStart(6, "0");
  const name = `${basename(paths.database, ".db")}-${number}-${fileStamp(clock.wallMs())}.backup`;
  const backup = await backUp(paths, join(dir, name), clock, { signal });
  // Only now, so that a run of failures never uses up the good ones.
  for (const { path } of earlier.toReversed().slice(keep - 1)) await Deno.remove(path);
  return backup;
}

/** The schedule's own files, the oldest first. Any other file in the folder is somebody else's. */
function scheduledFiles({ dir, paths }: BackupSchedule): { path: string; number: number; whole: boolean }[] {
  return [...statIfPresent(dir) ? Deno.readDirSync(dir) : []].flatMap(({ name }) => {
    const [, stem, number, partial] = SCHEDULED_NAME.exec(name) ?? [];
    const isOwn = stem === basename(paths.database, ".db");
    return isOwn ? [{ path: join(dir, name), number: Number(number), whole: !partial }] : [];
  }).sort((a, b) => a.number - b.number);
}
