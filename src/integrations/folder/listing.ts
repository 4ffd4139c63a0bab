import { join } from "node:path";
import { folderError, look } from "./files.ts";

/** The most files that a source keeps in mind. The others get their turn as these leave. */
const MAX_FILES = 10_000;
// A share answers each look after a round trip, so several are asked at once.
const LOOKS_AT_ONCE = 64;
const NOT_UTF8 = "Its name is not UTF-8. Rename it, or mount the share with iocharset=utf8.";
const HARD_LINK = "It has a second name, which may be outside remote.paths. Put a copy there, and not a hard link.";

/** Why a file cannot be sent. */
export interface FileTrouble {
  /** The word under which it is counted as left out. */
  readonly cause: "bad_name" | "unreadable" | "too_large" | "not_removed" | "hard_link";
  readonly text: string;
}

/** A file as one look at its folder found it. */
export interface ListedFile {
  readonly name: string;
  readonly version: string;
  readonly size: number;
  readonly modifiedAt: number;
  readonly hasOtherNames?: boolean;
  readonly trouble?: FileTrouble;
}

/** Changes whenever a file is written to, replaced or moved. Unlike an inode's number, it outlives a remount. */
export function versionOf({ size, mtime, ctime, birthtime }: Deno.FileInfo): string {
  return [size, mtime?.getTime(), ctime?.getTime(), birthtime?.getTime()].join();
}

/** The oldest of a folder's files whose names are wanted, oldest first. Memory does not grow with the folder. */
export async function listOldest(
  folder: string,
  isWanted: (name: string) => boolean,
  limit = MAX_FILES,
): Promise<ListedFile[]> {
  let files: ListedFile[] = [];
  const names: string[] = [];
  async function lookAtNames(): Promise<void> {
    for (const file of await Promise.all(names.splice(0).map((name) => describe(folder, name)))) {
      if (file) files.push(file);
    }
    if (files.length >= 2 * limit) files = oldest(files, limit);
  }
  for await (const { name, isDirectory, isSymlink } of Deno.readDir(folder)) {
    if (!isDirectory && !isSymlink && isWanted(name)) names.push(name);
    if (names.length === LOOKS_AT_ONCE) await lookAtNames();
  }
  await lookAtNames();
  return oldest(files, limit);
}

/** The listing, in which a file that has another name too cannot be sent. */
export function withoutHardLinks(files: readonly ListedFile[]): ListedFile[] {
  const trouble: FileTrouble = { cause: "hard_link", text: HARD_LINK };
  return files.map((file) => file.hasOtherNames ? { ...file, version: "", trouble } : file);
}

async function describe(folder: string, name: string): Promise<ListedFile | undefined> {
  let trouble: FileTrouble | undefined;
  try {
    const info = await look(join(folder, name));
    if (info?.isFile) {
      const modifiedAt = info.mtime?.getTime() ?? 0;
      return { name, version: versionOf(info), size: info.size, modifiedAt, hasOtherNames: info.nlink! > 1 };
    }
    if (info) return undefined;
  } catch (error) {
    trouble = { cause: "unreadable", text: folderError(error, "read a file in", "the folder").message };
  }
  // The runtime lists such a name with replacement characters, and then cannot open it.
  if (name.includes("\ufffd")) trouble = { cause: "bad_name", text: NOT_UTF8 };
  // Last in the order, so that any number of them crowds out no file that can be sent.
  return trouble && { name, version: "", size: 0, modifiedAt: Number.MAX_SAFE_INTEGER, trouble };
}

function oldest(files: ListedFile[], limit: number): ListedFile[] {
  // Files of one instant are mostly numbered, and `scan9` comes before `scan10`.
  const rankOf = ({ name }: ListedFile): string => name.replace(/\d+/g, (digits) => digits.padStart(20, "0")) + name;
  return files.map((file) => ({ file, rank: rankOf(file) }))
    .sort((a, b) => a.file.modifiedAt - b.file.modifiedAt || (a.rank < b.rank ? -1 : 1))
    .slice(0, limit).map(({ file }) => file);
}
