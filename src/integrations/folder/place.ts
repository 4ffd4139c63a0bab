import { join } from "node:path";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { look } from "./files.ts";
import { alternatives } from "./names.ts";

/** The targets of the renames that are under way, so that two of them never take one name. */
const renamingTo = new Set<string>();

/** Gives a file the first free one of a name's alternatives, and returns it. `move` is false if that is taken. */
export async function place(
  source: string,
  folder: string,
  name: string,
  tag: string,
  move: (source: string, target: string) => Promise<boolean>,
): Promise<string> {
  for (const candidate of alternatives(name, tag)) if (await move(source, join(folder, candidate))) return candidate;
  throw new StowlineError("conflict", `The folder has too many files of one name. Move some away.`);
}

/**
 * Moves a file by a link, which unlike a rename cannot replace a file that appears at the last moment. A program that
 * watches the folder sees `close_write`.
 */
export async function moveByLink(source: string, target: string): Promise<boolean> {
  try {
    await Deno.link(source, target);
  } catch (error) {
    // FAT and some shares have no links.
    return errnoOf(error) !== "EEXIST" && await moveByRename(source, target);
  }
  // A link alone wakes no such program. Closing this does, and a crash closes it too.
  using _announcement = await Deno.open(target, { write: true }).catch(() => undefined);
  await Deno.remove(source);
  return true;
}

/** Moves a file by a rename, if the target is free just before. A program that watches the folder sees `moved_to`. */
export async function moveByRename(source: string, target: string): Promise<boolean> {
  // Some file systems ignore case.
  const key = target.toLowerCase();
  if (renamingTo.has(key)) return false;
  renamingTo.add(key);
  try {
    if (await look(target)) return false;
    await Deno.rename(source, target);
    return true;
  } finally {
    renamingTo.delete(key);
  }
}
