// The switch and the way back. The new release serves from the node's own store, and going back keeps that store, so
// every message, sequence and ack of the trial stays as it is.
import type { Runtime } from "../../app/runtime.ts";
import { lockExistingStore, pathsOf } from "../../app/store.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { removeIfPresent } from "../../base/files/io.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder, type UpgradeAttempt, type UpgradeResult } from "../../sites/upgrade/release_folder.ts";
import { openForWriting } from "../../store/sqlite_database.ts";
import { undoMigrations } from "../../store/undo_migrations.ts";
import { Candidate } from "./candidate.ts";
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
  const { version } = attempt.order;
  const folder = new ReleaseFolder(pathsOf(config));
  const end = (result: UpgradeResult, error: string | null): void =>
    folder.end(attempt, { result, error, endedAt: clock.wallMs() });
  const switchOver = async (): Promise<void> => {
    const file = await trustedFile(config, folder.fileOf(version));
    if (!stop.aborted) becomeRelease(file);
  };

  const failure = attempt.step === "trial" ? await failureOfTrial(config, runtime, attempt, stop) : attempt.error;
  if (stop.aborted) return;
  if (failure === null) {
    end("done", null);
    return await switchOver();
  }

  log.warn("the new release failed its trial; going back", { version, error: failure });
  try {
    folder.update({ attempt: { ...attempt, step: "returning", error: failure } });
  } catch {
    // The disk is full, and the node has to start so that messages can leave. The release will make room.
  }
  const obstacle = await undo(config, runtime, attempt);
  if (!obstacle) {
    removeIfPresent(folder.fileOf(version));
    return end("rolled_back", `The trial failed. ${failure}`);
  }
  end("stranded", `The trial failed. ${failure} The site could not go back without a loss. ${obstacle}`);
  await switchOver();
}

/** Null if the release passed. */
async function failureOfTrial(
  config: Config,
  { clock, log }: Runtime,
  attempt: UpgradeAttempt,
  stop: AbortSignal,
): Promise<string | null> {
  const { order: { version }, starts, mustConnect } = attempt;
  if (starts >= MAX_STARTS) return `The node was stopped ${starts} times before the trial could end.`;
  const folder = new ReleaseFolder(pathsOf(config));
  const { upgrade_timeout: timeoutMs, upgrade_trial: stayUpMs } = config.remote;
  log.info("starting a release on trial", { version });
  try {
    folder.update({ attempt: { ...attempt, starts: starts + 1 } });
    const file = await trustedFile(config, folder.fileOf(version));
    await using node = new Candidate(file, ["run", "--config", config.path], clock, stop, "serving");
    await node.untilProven({ timeoutMs, stayUpMs, mustConnect }).catch((error) => {
      if (!stop.aborted) throw error;
    });
    await node.stop();
    return null;
  } catch (error) {
    return messageOf(error);
  }
}

/** Returns what is in the way, if anything. */
async function undo(config: Config, runtime: Runtime, { migrations }: UpgradeAttempt): Promise<string | undefined> {
  if (migrations.length === 0) return undefined;
  using _lock = await lockExistingStore(config, runtime, "node");
  using connection = openForWriting(pathsOf(config).database, "full");
  try {
    undoMigrations(connection, migrations);
    return undefined;
  } catch (error) {
    // That passes, and the next start tries again.
    if (hasCode(error, "locked")) throw error;
    return messageOf(error);
  }
}
