// The trial of a release that migrates. The old release could not read what that one accepts, so it accepts nothing
// until it has passed: it migrates a copy and starts on it, and one rename then makes that copy the store.
import type { Runtime } from "../../app/runtime.ts";
import { lockExistingStore, pathsOf } from "../../app/store.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder } from "../../sites/upgrade/release_folder.ts";
import { MIGRATIONS } from "../../store/migration_files.ts";
import { openToInspect } from "../../store/open.ts";
import { commitReplacement, startReplacement } from "../../store/replacement.ts";
import { Candidate } from "./candidate.ts";
import { backUpBeforeUpgrade, unpackCopy } from "./store_copy.ts";

/** Commits the migrated copy as the store's replacement, or throws and leaves the store as it was. */
export async function migrateAside(config: Config, runtime: Runtime, file: string, stop: AbortSignal): Promise<void> {
  const paths = pathsOf(config);
  const folder = new ReleaseFolder(paths);
  // What a command wrote from now on would be missing from the copy.
  using _lock = await lockExistingStore(config, runtime, "alone");
  folder.tidy();
  await backUpBeforeUpgrade(config, runtime.clock, stop);
  await unpackCopy(config, folder.scratch);
  {
    await using node = new Candidate(file, ["run", "--config", config.path], runtime.clock, stop, "rehearsal");
    // It has connected in the rehearsal. To wait for that again would keep the API closed through an outage of the hub.
    await node.untilProven({ timeoutMs: config.remote.upgrade_timeout, stayUpMs: 0, mustConnect: false });
    await node.stop();
  }
  using staged = startReplacement(paths);
  Deno.removeSync(staged.spool);
  Deno.renameSync(folder.scratch, staged.dir);
  // The backup has the old store, so that goes where the next replacement clears it away.
  commitReplacement(paths, staged.dir);
}

/** Whether the store is a newer release's by now. It finishes a committed replacement, and clears up after any. */
export async function isMigrated(config: Config, runtime: Runtime): Promise<boolean> {
  const paths = pathsOf(config);
  using _lock = await lockExistingStore(config, runtime, "node");
  try {
    startReplacement(paths)[Symbol.dispose]();
  } catch {
    // It has cleared what it could. With a full disk, the node has to start so that messages can leave.
  }
  using connection = openToInspect(paths);
  return connection.pragma("user_version") > MIGRATIONS.length;
}
