import { join } from "node:path";
import { randomBytes } from "../../base/bytes/bytes.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import type { SiteLimits } from "../limits/site_limits.ts";
import { holdFolder } from "./held_folder.ts";

/** The start of the names of the integrations' own files. */
export const OWN_PREFIX = ".stowline-";

/** A file error with its next step. It leaves out the file's name, which is metadata and must not reach a log. */
export function folderError(cause: unknown, doing: string, folder: string): StowlineError {
  if (cause instanceof StowlineError) return cause;
  const errno = errnoOf(cause) ?? (cause instanceof Error ? cause.name : "unknown");
  const advice = errno === "ENOENT"
    ? "Create the folder, or mount it."
    : errno === "ENOSPC" || errno === "EDQUOT"
    ? "Free some space there."
    : "Check that it is a folder that the node's user may read and write.";
  return new StowlineError("unavailable", `Cannot ${doing} ${folder} (${errno}). ${advice}`, { cause });
}

/** A file's details, or undefined if there is nothing of that name. Never follows a link. */
export function look(path: string): Promise<Deno.FileInfo | undefined> {
  return Deno.lstat(path).catch(ignoring("ENOENT"));
}

/** A handler for `catch` that lets one kind of error pass. */
export function ignoring(errno: string): (error: unknown) => undefined {
  return (error) => {
    if (errnoOf(error) !== errno) throw error;
  };
}

/** Makes a file or folder durable, without blocking the node while a slow share answers. */
export async function flush(path: string): Promise<void> {
  using file = await Deno.open(path);
  // Some shares cannot sync a folder.
  await file.sync().catch(ignoring("EINVAL"));
}

/** Throws unless a file can be created in the folder. */
export async function checkWritable(folder: string, limits: SiteLimits | undefined): Promise<void> {
  try {
    await using held = await holdFolder(folder, limits);
    const probe = join(held.path, `${OWN_PREFIX}${randomBytes(8).toHex()}.test`);
    (await Deno.open(probe, { write: true, createNew: true })).close();
    await Deno.remove(probe);
  } catch (cause) {
    throw folderError(cause, "write to", folder);
  }
}
