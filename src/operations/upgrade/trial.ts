// The switch and the way back. Until a release has passed, the store stays one that the old release can read. So going
// back restores nothing, and every message, sequence and ack stays as it is.
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { messageOf } from "../../base/errors.ts";
import { removeIfPresent } from "../../base/files/io.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder, type UpgradeAttempt } from "../../sites/upgrade/release_folder.ts";
import { Candidate } from "./candidate.ts";
import { isMigrated, migrateAside } from "./migrate_aside.ts";
import { becomeRelease } from "./process.ts";
import { trustedFile } from "./verify.ts";

/** A release that takes the machine down with it looks like a power cut, so a step is begun only so often. */
export const MAX_STARTS = 3;

/**
 * Takes an upgrade from its trial to its end, while no node runs. If the release stays, this process becomes it.
 * Otherwise it returns, and this release can open the store again unless `stop` has aborted.
 */
export async function settleTrial(
  config: Config,
  runtime: Runtime,
  attempt: UpgradeAttempt,
  stop: AbortSignal,
): Promise<void> {
  const { clock, log } = runtime;
  const { order: { version }, migrates } = attempt;
  const folder = new ReleaseFolder(pathsOf(config));
  // A migrated store decides, whatever has cut the trial short after it.
  const hasMigrated = async (): Promise<boolean> => migrates && await isMigrated(config, runtime);

  const failure = await hasMigrated() ? null : await failureOfTrial(config, runtime, attempt, stop);
  if (await hasMigrated() || (failure === null && !stop.aborted)) {
    folder.end(attempt, { result: "done", error: null, endedAt: clock.wallMs(), isUnproven: migrates });
    const file = await trustedFile(config, folder.fileOf(version));
    if (!stop.aborted) becomeRelease(file);
  } else if (!stop.aborted) {
    log.warn("the new release failed its trial; going back", { version, error: failure! });
    // First, since the disk may be too full for the state.
    removeIfPresent(folder.fileOf(version));
    folder.tidy();
    folder.end(attempt, { result: "rolled_back", error: `The trial failed. ${failure}`, endedAt: clock.wallMs() });
  }
}

/** Null if the release passed. */
async function failureOfTrial(
  config: Config,
  runtime: Runtime,
  attempt: UpgradeAttempt,
  stop: AbortSignal,
): Promise<string | null> {
  const { order: { version }, starts, mustConnect, migrates } = attempt;
  if (starts >= MAX_STARTS) return `The node was stopped ${starts} times before the trial could end.`;
  const folder = new ReleaseFolder(pathsOf(config));
  const { upgrade_timeout: timeoutMs, upgrade_trial: stayUpMs } = config.remote;
  runtime.log.info("starting a release on trial", { version, migrates });
  try {
    folder.update({ attempt: { ...attempt, starts: starts + 1 } });
    const file = await trustedFile(config, folder.fileOf(version));
    if (migrates) {
      await migrateAside(config, runtime, file, stop);
      return null;
    }
    await using node = new Candidate(file, ["run", "--config", config.path], runtime.clock, stop, "serving");
    await node.untilProven({ timeoutMs, stayUpMs, mustConnect }).catch((error) => {
      if (!stop.aborted) throw error;
    });
    await node.stop();
    return null;
  } catch (error) {
    return messageOf(error);
  }
}
