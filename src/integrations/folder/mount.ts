import { dirname } from "node:path";
import { StowlineError } from "../../base/errors.ts";

/**
 * Notices that a folder's file system has been unmounted. Its mount point then looks like an empty folder: a source
 * would wait there in silence, and the next mount would hide what a sink wrote.
 */
export class MountGuard {
  #seen: { device: number; mountPoint: string } | undefined;

  constructor(private readonly folder: string) {}

  /** Returns a text that changes when another folder takes the path. Throws while the file system is unmounted. */
  async check(): Promise<string> {
    const { dev, ino, birthtime } = await Deno.stat(this.folder);
    if (dev !== this.#seen?.device) {
      const mountPoint = await mountPointOf(await Deno.realPath(this.folder), dev);
      const before = this.#seen?.mountPoint;
      if (before && !await isMountPoint(before)) {
        const advice = "Mount it again. If it is meant to stay so, disable and enable the integration.";
        throw new StowlineError("unavailable", `The file system at ${before} is no longer mounted. ${advice}`);
      }
      this.#seen = { device: dev, mountPoint };
    }
    return [dev, ino, birthtime?.getTime()].join();
  }
}

async function mountPointOf(path: string, device: number): Promise<string> {
  const parent = dirname(path);
  if (parent === path || await deviceOf(parent) !== device) return path;
  return await mountPointOf(parent, device);
}

async function isMountPoint(path: string): Promise<boolean> {
  return dirname(path) === path || await deviceOf(path) !== await deviceOf(dirname(path));
}

function deviceOf(path: string): Promise<number | undefined> {
  return Deno.stat(path).then(({ dev }) => dev, () => undefined);
}
