// What releases have unpacked. Nobody visits a site to clean that folder, so a service cleans its own.
import { basename, dirname, join } from "node:path";

/** Names what the installed executable has unpacked, in a process that runs a release in its place. */
const INSTALLED_PARTS = "STOWLINE_INSTALLED_PARTS";

/** The runtime and the bundle that this process runs from. The launcher keeps the code cache inside the bundle. */
function ownParts(): string[] {
  return [basename(Deno.execPath()), basename(dirname(Deno.env.get("DENO_DIR") ?? ""))];
}

/** Passes on to a release what the installed executable needs. */
export function noteInstalledParts(): void {
  if (!Deno.env.has(INSTALLED_PARTS)) Deno.env.set(INSTALLED_PARTS, ownParts().join());
}

/** Removes the parts of other releases. It does so only in a service's own folder, since any other may be shared. */
export function removeUnusedParts(): void {
  const dir = dirname(Deno.execPath());
  if (dir !== Deno.env.get("CACHE_DIRECTORY")) return;
  const needed = [...ownParts(), ...Deno.env.get(INSTALLED_PARTS)?.split(",") ?? []];
  for (const { name } of [...Deno.readDirSync(dir)]) {
    if (/^(app|deno)-/.test(name) && !needed.includes(name)) Deno.removeSync(join(dir, name), { recursive: true });
  }
}
