// The Deno binary for each supported machine, from npm, compressed once and kept.
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { PLATFORM } from "../../src/base/version.ts";
import { type LockedPackage, lockedPackage } from "./lock.ts";
import { capture, ROOT, TaskError, withTempDir, writeAtomically } from "./project.ts";

export interface Target {
  /** As in the name of a release file. */
  name: string;
  /** As `uname -m` prints it. */
  machine: string;
  runtimePackage: string;
}

export const TARGETS: Target[] = [
  { name: "linux-x64", machine: "x86_64", runtimePackage: "@deno/linux-x64-glibc" },
  { name: "linux-arm64", machine: "aarch64", runtimePackage: "@deno/linux-arm64-glibc" },
];

/** The named target, or this machine's. */
export function findTarget(name?: string): Target {
  const wanted = name ?? PLATFORM;
  const target = TARGETS.find((candidate) => candidate.name === wanted);
  if (target) return target;
  const known = TARGETS.map((candidate) => candidate.name).join(" or ");
  throw new TaskError(`The single file cannot be built for ${wanted}. Pass --target ${known}.`);
}

export async function compressedRuntime(target: Target): Promise<Uint8Array> {
  const locked = await lockedPackage(`node_modules/${target.runtimePackage}`);
  const key = createHash("sha256").update(locked.integrity).digest("hex").slice(0, 16);
  const cached = join(ROOT, "node_modules/.cache/stowline", `deno-${locked.version}-${target.name}-${key}.gz`);
  if (existsSync(cached)) return await Deno.readFile(cached);

  console.error(`Compressing Deno ${locked.version} for ${target.name}; later builds reuse it.`);
  const installed = join(ROOT, locked.folder, "deno");
  const compressed = gzipSync(existsSync(installed) ? await Deno.readFile(installed) : await fetchRuntime(locked));
  await writeAtomically(cached, [compressed]);
  return compressed;
}

/** npm installs only this machine's runtime, but the lock file pins the others too. */
function fetchRuntime({ name, version, integrity }: LockedPackage): Promise<Uint8Array> {
  return withTempDir(async (dir) => {
    const printed = await capture("npm", ["pack", `${name}@${version}`, "--loglevel=error", "--pack-destination", dir]);
    const tarball = join(dir, printed.trim());
    if (`sha512-${createHash("sha512").update(await Deno.readFile(tarball)).digest("base64")}` !== integrity) {
      throw new TaskError(`${name}@${version} does not match its checksum in package-lock.json. Check the npm mirror.`);
    }
    await capture("tar", ["-xzf", tarball, "-C", dir, "package/deno"]);
    return await Deno.readFile(join(dir, "package/deno"));
  });
}
