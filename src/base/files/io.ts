import { dirname } from "node:path";
import { errnoOf } from "../errors.ts";

/** Writes every byte, however few the target takes at a time. */
export function writeAll(target: { writeSync(bytes: Uint8Array): number }, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) done += target.writeSync(bytes.subarray(done));
}

/** Writes every byte, without blocking the thread. */
export async function writeAllAsync(file: Deno.FsFile, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done));
}

/** Fills the buffer unless the file ends first, and returns the part that was filled. */
export async function readFull(file: Deno.FsFile, buffer: Uint8Array): Promise<Uint8Array> {
  let filled = 0;
  while (filled < buffer.length) {
    const count = await file.read(buffer.subarray(filled));
    if (count === null) break;
    filled += count;
  }
  return buffer.subarray(0, filled);
}

/** Flushes a folder's entries to disk. A new or renamed file survives a power cut only after that. */
export function syncFolder(path: string): void {
  if (Deno.build.os === "windows") return;
  using folder = Deno.openSync(path);
  folder.syncSync();
}

/** Creates a file durably, and refuses to replace one. */
export function createFile(path: string, content: string | Uint8Array, mode: number): void {
  using file = Deno.openSync(path, { write: true, createNew: true, mode });
  writeAll(file, typeof content === "string" ? new TextEncoder().encode(content) : content);
  file.syncSync();
  syncFolder(dirname(path));
}

/** The file's details, or undefined if it does not exist. Any other failure throws. */
export function statIfPresent(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.statSync(path);
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return undefined;
    throw error;
  }
}

export function removeIfPresent(path: string): void {
  try {
    Deno.removeSync(path);
  } catch (error) {
    if (errnoOf(error) !== "ENOENT") throw error;
  }
}

/** Opens a file for reading. Undefined if there is none. */
export function openIfPresent(path: string): Deno.FsFile | undefined {
  try {
    return Deno.openSync(path);
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return undefined;
    throw error;
  }
}
