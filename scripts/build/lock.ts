// package-lock.json, the record of which version and which bytes each package is.
import { join } from "node:path";
import { readJson, ROOT, TaskError } from "./project.ts";

export interface LockedPackage {
  name: string;
  /** Relative to the checkout, such as `node_modules/hono`. */
  folder: string;
  version: string;
  /** `sha512-` and the Base64 digest of the package's tarball. */
  integrity: string;
  license?: string;
}

interface LockFile {
  packages: Record<string, Omit<LockedPackage, "name" | "folder">>;
}

export async function lockedPackage(folder: string): Promise<LockedPackage> {
  const entry = (await readJson<LockFile>(join(ROOT, "package-lock.json"))).packages[folder];
  if (!entry) throw new TaskError(`${folder} is not in package-lock.json. Add it with npm install --save-exact.`);
  return { ...entry, folder, name: folder.replace(/^.*node_modules\//, "") };
}
