import { constants, open } from "node:fs/promises";
import { followLinks } from "../../base/files/links.ts";
import { checkFolder } from "../limits/paths.ts";
import type { SiteLimits } from "../limits/site_limits.ts";

/** A folder for one round of work. */
export interface HeldFolder extends AsyncDisposable {
  /** The path to work under. It is not one to show. */
  readonly path: string;
}

/**
 * Under limits, opens the folder and checks what was opened. The work then goes through that descriptor, so a link that
 * takes the folder's place meanwhile leads it nowhere else. Without /proc, it goes by the path that was checked.
 */
export async function holdFolder(path: string, limits: SiteLimits | undefined): Promise<HeldFolder> {
  if (!limits) return { path, [Symbol.asyncDispose]: () => Promise.resolve() };
  const handle = await open(path, constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    const descriptor = `/proc/self/fd/${handle.fd}`;
    const opened = await Deno.readLink(descriptor).catch(() => undefined);
    const real = opened ?? await Deno.realPath(path);
    await checkFolder(limits, path, real);
    return { path: opened ? descriptor : real, [Symbol.asyncDispose]: () => handle.close() };
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/** The same for a folder that is made if it is missing. */
export async function makeAndHoldFolder(path: string, limits: SiteLimits | undefined): Promise<HeldFolder> {
  if (limits) await checkFolder(limits, path, await followLinks(path));
  await Deno.mkdir(path, { recursive: true });
  return await holdFolder(path, limits);
}
