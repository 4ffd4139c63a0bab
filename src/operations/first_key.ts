import type { Runtime } from "../app/runtime.ts";
import { markerOf, pathsOf } from "../app/store.ts";
import { errnoOf, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import type { Config } from "../config/schema.ts";
import { generateMasterKey, keyFromEnvironment } from "../crypto/master_key.ts";
import { planEnrolment } from "../setup/enrolment.ts";

/**
 * Makes the master key of a site that starts for the first time with a fleet token. Many sites start from one image,
 * which must therefore hold no key. A node that has, or has had, a store never gets a new one.
 */
export function makeFirstKey(config: Config, runtime: Runtime): void {
  const { key_file: path } = config.storage;
  if (statIfPresent(pathsOf(config).database) || keyFromEnvironment("CA_MASTER_KEY", runtime.environment)) return;
  if (statIfPresent(path)?.size || !planEnrolment(config, {}, [])?.fleetToken) return;
  markerOf(config, runtime)?.requireNotMissing();
  try {
    // A power cut may have left it empty.
    removeIfPresent(path);
    createFile(path, generateMasterKey(), 0o600);
  } catch (cause) {
    const advice = "Let this user write in that folder, or set storage.key_file.";
    throw new StowlineError("bad_key", `Cannot make the key ${path} (${errnoOf(cause)}). ${advice}`, { cause });
  }
  runtime.log.info("made this site's master key", { path });
}
