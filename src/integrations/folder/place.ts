import { join } from "node:path";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { look } from "./files.ts";
import { alternatives } from "./names.ts";

/** Gives a file the first free one of a name's alternatives. `move` returns false if the target is taken. */
export async function place(
  source: string,
  folder: string,
  name: string,
  tag: string,
  move: (source: string, target: string) => Promise<boolean>,
): Promise<void> {
  for (const candidate of alternatives(name, tag)) if (await move(source, join(folder, candidate))) return;
  throw new StowlineError("conflict", `${folder} has too many files of one name. Move some away.`);
}

/** A rename would replace a file that appears at the last moment. A link cannot. */
export async function moveByLink(source: string, target: string): Promise<boolean> {
  try {
    await Deno.link(source, target);
  } catch (error) {
    // FAT and some shares have no links.
    return errnoOf(error) !== "EEXIST" && await moveByRename(source, target);
  }
  await Deno.remove(source);
  return true;
}

export async function moveByRename(source: string, target: string): Promise<boolean> {
  if (await look(target)) return false;
  await Deno.rename(source, target);
  return true;
}
