// Whether a path is within a site's limits. It is judged by where it leads, and not by how it is spelt.
import { basename, dirname, join, sep } from "node:path";
import { followLinks } from "../../base/files/links.ts";
import { printable } from "../../base/text/text.ts";
import { beyondLimits, type SiteLimits } from "./site_limits.ts";

/** Where a file's path leads. Throws unless the site allows that. */
export async function allowedFile(limits: SiteLimits, path: string): Promise<string> {
  const real = await followLinks(path);
  await checkPlace(limits, path, real, limits.ownPaths);
  const info = await Deno.stat(real).catch(() => undefined);
  // A second name could be one of the node's own files, and reading a pipe or a device could hold the node for ever.
  if (info && (!info.isFile || info.nlink! > 1)) {
    throw beyondLimits(`${printable(path)} is not a plain file with one name. Put a copy of the file there.`);
  }
  return real;
}

/** Throws unless the site allows the folder at `path`, which leads to `real`. */
export function checkFolder(limits: SiteLimits, path: string, real: string): Promise<void> {
  return checkPlace(limits, path, real, [...limits.ownPaths, ...limits.certificateFiles]);
}

async function checkPlace(limits: SiteLimits, path: string, real: string, closed: readonly string[]): Promise<void> {
  const subject = printable(real === path ? path : `${path}, which leads to ${real},`);
  const own = (await Promise.all(closed.map(placesOfOwn))).flat();
  if (own.some((each) => isWithin(real, each) || isWithin(each, real))) {
    throw beyondLimits(`${subject} is or holds one of the node's own files. No line allows that. Choose another path.`);
  }
  if (!(await limits.followedPaths()).some((allowed) => isWithin(real, allowed))) {
    throw beyondLimits(`${subject} is outside remote.paths. ${limits.lineToAdd("paths", real)}`);
  }
}

/** Where a file's name stands, and where it leads. The two differ for a link. */
async function placesOfOwn(path: string): Promise<string[]> {
  const follow = (each: string): Promise<string> => followLinks(each).catch(() => each);
  return [join(await follow(dirname(path)), basename(path)), await follow(path)];
}

function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(join(folder, sep));
}
