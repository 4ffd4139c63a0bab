// The two steps by which a file leaves a watched folder: into the outbox, and then out of the folder.
import { createHash } from "node:crypto";
import { basename, join } from "node:path";
import { KIB } from "../../base/bytes/bytes.ts";
import { errnoOf } from "../../base/errors.ts";
import { readFull } from "../../base/files/io.ts";
import type { SourceContext } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { flush, look, OWN_PREFIX } from "./files.ts";
import { moveByRename, place } from "./place.ts";

const CHUNK_BYTES = 256 * KIB;

/** The file is no longer the one that had settled. */
export class FileChanged extends Error {}

/** Changes whenever a file is written to, replaced or moved. Unlike an inode's number, it outlives a remount. */
export function versionOf({ size, mtime, ctime, birthtime }: Deno.FileInfo): string {
  return [size, mtime?.getTime(), ctime?.getTime(), birthtime?.getTime()].join();
}

/** Stores the file once, however often this is called while it stays at `version`. */
export async function storeFile(
  path: string,
  version: string,
  contentType: string,
  { store, signal }: SourceContext,
): Promise<void> {
  using file = await Deno.open(path);
  // By its name too: opening follows a link that has just taken the file's place.
  const checkUnchanged = async (): Promise<number> => {
    const [opened, named] = [await file.stat(), await look(path)];
    if (named?.isFile && versionOf(opened) === version && versionOf(named) === version) return opened.size;
    throw new FileChanged();
  };
  const size = await checkUnchanged();
  async function* chunks(): AsyncGenerator<Uint8Array> {
    await file.seek(0, Deno.SeekMode.Start);
    for (let left = size; left > 0;) {
      signal.throwIfAborted();
      const chunk = await readFull(file, new Uint8Array(Math.min(left, CHUNK_BYTES)));
      if (chunk.length === 0) throw new FileChanged();
      left -= chunk.length;
      yield chunk;
    }
    await checkUnchanged();
  }
  const hash = createHash("sha256");
  for await (const chunk of chunks()) hash.update(chunk);
  const key = digestOf(path, version, hash.digest());
  await store([{ payload: { chunks: chunks(), size }, contentType, metadata: { filename: basename(path) }, key }]);
}

/** Removes or archives the file, unless another has taken its place. Until it is gone its version stays the same. */
export async function clearAway(path: string, version: string, archive: string | undefined): Promise<void> {
  const stillThere = async (): Promise<boolean> => {
    const info = await look(path);
    return info !== undefined && versionOf(info) === version;
  };
  if (!await stillThere()) return;
  if (archive === undefined) return await Deno.remove(path);
  const tag = digestOf(path, version).slice(0, 8);
  await Deno.mkdir(archive, { recursive: true });
  try {
    await place(path, archive, basename(path), tag, moveByRename);
  } catch (error) {
    if (errnoOf(error) !== "EXDEV") throw error;
    const copy = join(archive, `${OWN_PREFIX}${tag}.part`);
    await Deno.copyFile(path, copy);
    await flush(copy);
    await place(copy, archive, basename(path), tag, moveByRename);
    await flush(archive);
    if (await stillThere()) await Deno.remove(path);
  }
}
