import { messageOf } from "../../base/errors.ts";
import { fault } from "../../health/problem.ts";
import type { Feature } from "./feature.ts";

/** Takes a backup every `backup.every`, and shows a failure in `status` until one succeeds. */
export const startBackupSchedule: Feature = async ({ services }) => {
  const { config, local: { store: { paths } }, runtime: { clock, log }, raised } = services;
  const { every: everyMs, dir, keep } = config.backup;
  if (everyMs === undefined) return undefined;
  if (config.cluster.url) {
    const cause = "backup.every is set, but this hub keeps everything in the cluster's database.";
    raised.raise(
      "backup",
      fault("backup_failed", cause, "Back it up with PostgreSQL's own tools, and remove the key."),
    );
    return undefined;
  }
  const { keepBackupSchedule } = await import("../../store/backup_schedule.ts");
  const stop = new AbortController();
  const running = keepBackupSchedule({
    paths,
    dir,
    everyMs,
    keep,
    clock,
    onBackup(backup): void {
      log.info("took a backup", { ...backup });
      raised.clear("backup");
    },
    onFailure(error): void {
      log.error("the scheduled backup failed; will try again", { error: messageOf(error) });
      const cause = `The scheduled backup failed. ${messageOf(error)}`;
      raised.raise("backup", fault("backup_failed", cause, "Mend that, and the node tries again by itself."));
    },
  }, stop.signal);
  return {
    [Symbol.asyncDispose](): Promise<void> {
      stop.abort();
      return running;
    },
  };
};
