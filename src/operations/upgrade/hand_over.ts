// The installed executable may be read-only, so an upgrade leaves it alone. It stays the way in, and hands each command
// over to the release in the node's data folder.
import { messageOf, StowlineError } from "../../base/errors.ts";
import { statIfPresent } from "../../base/files/io.ts";
import { isNewer, VERSION } from "../../base/version.ts";
import { readConfigText } from "../../config/load.ts";
import { salvageSections } from "../../config/salvage.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder } from "../../sites/upgrade/release_folder.ts";
import { storePaths } from "../../store/paths.ts";
import { becomeRelease } from "./process.ts";

/** Becomes the release that this config's node has been upgraded to. Returns if there is no newer one than this. */
export async function handOver(configPath: string): Promise<void> {
  const config = readableConfig(configPath);
  if (!config) return;
  const folder = new ReleaseFolder(storePaths(config.storage.dir, config.storage.name));
  const { current: version } = folder.read();
  if (!version || !isNewer(version, VERSION) || !statIfPresent(folder.fileOf(version))) return;
  const { trustedFile } = await import("./verify.ts");
  const file = await trustedFile(config, folder.fileOf(version)).catch((cause) => {
    const problem = `This node runs version ${version}, which cannot be started for this user: ${messageOf(cause)}`;
    const advice = `Run the command as the owner of ${config.storage.dir}, or install that version by hand.`;
    throw new StowlineError("forbidden", `${problem} ${advice}`, { cause });
  });
  becomeRelease(file);
}

/** Whatever is wrong with the file, the command itself will say. */
function readableConfig(path: string): Config | undefined {
  try {
    // A pipe can be read only once.
    if (!statIfPresent(path)?.isFile) return undefined;
    return salvageSections({ path, text: readConfigText(path) }, (name) => Deno.env.get(name));
  } catch {
    return undefined;
  }
}
