import { basename, join } from "node:path";
import { sleep } from "../../base/time/clock.ts";
import { messageOf } from "../../base/errors.ts";
import { removeIfPresent, statIfPresent } from "../../base/files/io.ts";
import { fault } from "../../health/problem.ts";
import type { Feature, FeatureContext } from "./feature.ts";

const MAX_RETRY_MS = 5 * 60_000;
// Numbered, so that a calendar which jumps cannot make the newest look like the oldest.
const SCHEDULED = /^(.+)-(\d{6,})-\d{8}T\d{6}Z\.backup(\.[0-9a-f]{8}\.partial.*)?$/;

export const startBackupSchedule: Feature = (context) => {
  const { every } = context.services.config.backup;
  if (every === undefined) return Promise.resolve(undefined);
  const stop = new AbortController();
  const running = keepSchedule(context, every, stop.signal);
  return Promise.resolve({ [Symbol.asyncDispose]: () => (stop.abort(), running) });
};

async function keepSchedule(context: FeatureContext, everyMs: number, signal: AbortSignal): Promise<void> {
  const { services: { runtime: { clock, log }, raised } } = context;
  let dueMs: number | undefined;
  while (!signal.aborted) {
    try {
      dueMs ??= clock.monotonicMs() + firstWaitMs(context, everyMs);
      // One timer cannot span a month.
      while (!signal.aborted && clock.monotonicMs() < dueMs) await sleep(clock, dueMs - clock.monotonicMs(), signal);
      if (signal.aborted) return;
      await backUpAndPrune(context, signal);
      raised.clear("backup");
      dueMs = clock.monotonicMs() + everyMs;
    } catch (error) {
      if (signal.aborted) return;
      log.error("the scheduled backup failed; will try again", { error: messageOf(error) });
      const cause = `The scheduled backup failed. ${messageOf(error)}`;
      raised.raise("backup", fault("backup_failed", cause, "Mend that, and the node tries again by itself."));
      dueMs = clock.monotonicMs() + Math.min(everyMs, MAX_RETRY_MS);
    }
  }
}

/** Counted from the last backup, so that a node which restarts often takes neither too many nor none. */
function firstWaitMs(context: FeatureContext, everyMs: number): number {
  const last = scheduledFiles(context).findLast(({ whole }) => whole);
  const ageMs = context.services.runtime.clock.wallMs() -
    (last ? Deno.statSync(last.path).mtime!.getTime() : -Infinity);
  return ageMs < 0 ? 0 : Math.max(0, everyMs - ageMs);
}

async function backUpAndPrune(context: FeatureContext, signal: AbortSignal): Promise<void> {
  const { config: { backup: { dir, keep } }, local: { store: { paths } }, runtime: { clock, log } } = context.services;
  const { backUp, fileStamp } = await import("../../store/backup.ts");
  Deno.mkdirSync(dir, { recursive: true, mode: 0o700 });
  const found = scheduledFiles(context);
  for (const { path, whole } of found) if (!whole) removeIfPresent(path);
  const earlier = found.filter(({ whole }) => whole);
  const number = String((earlier.at(-1)?.number ?? 0) + 1).padStart(6, "0");
  const name = `${basename(paths.database, ".db")}-${number}-${fileStamp(clock.wallMs())}.backup`;
  const backup = await backUp(paths, join(dir, name), clock, { signal });
  // Only now, so that a run of failures never uses up the good ones.
  for (const { path } of earlier.toReversed().slice(keep - 1)) await Deno.remove(path);
  log.info("took a backup", { ...backup });
}

/** The oldest first. Any other file in the folder is somebody else's. */
function scheduledFiles({ services }: FeatureContext): { path: string; number: number; whole: boolean }[] {
  const { dir } = services.config.backup;
  return [...statIfPresent(dir) ? Deno.readDirSync(dir) : []].flatMap(({ name }) => {
    const [, stem, number, partial] = SCHEDULED.exec(name) ?? [];
    const own = stem === basename(services.local.store.paths.database, ".db");
    return own ? [{ path: join(dir, name), number: Number(number), whole: !partial }] : [];
  }).sort((a, b) => a.number - b.number);
}
