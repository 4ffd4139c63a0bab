// The third-party packages that a release really contains: those that left code in the bundle.
import type { Bundle } from "../build/bundle.ts";
import { type LockedPackage, lockedPackage } from "../build/lock.ts";
import { TaskError } from "../build/project.ts";

export interface Component extends LockedPackage {
  license: string;
  /** Its files in the bundle, relative to the checkout. */
  inputs: string[];
}

export async function component(folder: string, inputs: string[] = []): Promise<Component> {
  const { license, ...locked } = await lockedPackage(folder);
  if (!license) throw new TaskError(`${locked.name} declares no licence, so it cannot be shipped. Replace it.`);
  return { ...locked, license, inputs };
}

export function bundledComponents({ inputs }: Bundle): Promise<Component[]> {
  const byFolder = Map.groupBy(inputs, (path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/)?.[0] ?? "");
  byFolder.delete("");
  return Promise.all([...byFolder].map(([folder, files]) => component(folder, files)));
}
