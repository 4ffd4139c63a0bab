// What a new release has to pass while the old one still serves. Nothing here changes the store.
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder, type UpgradeAttempt } from "../../sites/upgrade/release_folder.ts";
import { Candidate } from "./candidate.ts";
import { backUpBeforeUpgrade, unpackCopy } from "./store_copy.ts";
import { trustedFile } from "./verify.ts";

/** Runs the self-test, backs up, and rehearses on a copy. Returns whether the release migrates the store. */
export async function checkRelease(
  config: Config,
  { clock, log }: Runtime,
  { order: { version }, mustConnect }: UpgradeAttempt,
  signal: AbortSignal,
): Promise<boolean> {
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
  await step("backup", () => backUpBeforeUpgrade(config, clock, signal));
  const report = await step("rehearsal on a copy of the store", async () => {
    await unpackCopy(config, folder.scratch);
    await using node = new Candidate(file, ["run", "--config", config.path], clock, signal, "rehearsal");
    const report = await node.untilProven({ timeoutMs, stayUpMs: 0, mustConnect });
    // A release that migrates does not serve on trial, so it has to last here.
    return report.migrates ? await node.untilProven({ timeoutMs, stayUpMs, mustConnect }) : report;
  });
  folder.tidy();

  if (report.version !== version) {
    throw new StowlineError(
      "conflict",
      `The release is signed as ${version}, but calls itself ${quote(report.version)}.`,
    );
  }
  if (report.migrates && !config.storage.upgrade) {
    throw new StowlineError(
      "forbidden",
      "The release changes the layout of the database, which the site does not allow. " +
        `To allow it, the site needs this line under [storage] in ${config.path}: upgrade = true`,
    );
  }
  return report.migrates;
}
