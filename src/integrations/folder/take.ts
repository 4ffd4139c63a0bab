// The two steps by which a file leaves a watched folder: into a message, and then out of the folder.
import { createHash } from "node:crypto";
import { join } from "node:path";
import { KIB } from "../../base/bytes/bytes.ts";
import { errnoOf } from "../../base/errors.ts";
import { readFull, writeAllAsync } from "../../base/files/io.ts";
import type { IntegrationSetup, SourceMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { flush, ignoring, look, OWN_PREFIX } from "./files.ts";
import { makeAndHoldFolder } from "./held_folder.ts";
import { type ListedFile, versionOf } from "./listing.ts";
import { moveByRename, place } from "./place.ts";

/** A file up to this size is read in one piece. A larger one streams in pieces of this size. */
export const CHUNK_BYTES = 256 * KIB;

/** The file is no longer the one that had settled. */
export class FileChanged extends Error {}

/** A file's content, and the key by which it is stored only once while the file stays at its version. */
export async function readContent(
  folder: string,
  held: string,
  { name, version, size }: ListedFile,
  signal: AbortSignal,
): Promise<Pick<SourceMessage, "payload" | "key">> {
  const path = join(held, name);
  async function* chunks(): AsyncGenerator<Uint8Array> {
    using file = await Deno.open(path).catch(ignoring("ENOENT"));
    if (!file) throw new FileChanged();
    for (let left = size; left > 0;) {
      signal.throwIfAborted();
      const chunk = await readFull(file, new Uint8Array(Math.min(left, CHUNK_BYTES)));
      if (chunk.length === 0) throw new FileChanged();
      left -= chunk.length;
      yield chunk;
    }
    // By its name too: opening follows a link that has just taken the file's place.
    const [opened, named] = await Promise.all([file.stat(), look(path)]);
    if (!named?.isFile || versionOf(opened) !== version || versionOf(named) !== version) throw new FileChanged();
  }
  const hash = createHash("sha256");
  let last: Uint8Array = new Uint8Array(0);
  for await (const chunk of chunks()) {
    hash.update(chunk);
    last = chunk;
  }
  const payload = last.length === size ? last : { chunks: { [Symbol.asyncIterator]: chunks }, size };
  return { payload, key: digestOf(join(folder, name), version, hash.digest()) };
}

/** Removes or archives the file, unless another has taken its place. Until it is gone its version stays the same. */
export async function clearAway(
  { values, limits }: IntegrationSetup,
  held: string,
  { name, version }: ListedFile,
): Promise<void> {
  const path = join(held, name);
  const stillThere = async (): Promise<boolean> => {
    const info = await look(path);
    return info !== undefined && versionOf(info) === version;
  };
  if (!await stillThere()) return;
  if (!values.optional("archive")) return await Deno.remove(path);
  const tag = digestOf(join(values.text("path"), name), version).slice(0, 8);
  await using archive = await makeAndHoldFolder(values.text("archive"), limits);
  try {
    await place(path, archive.path, name, tag, moveByRename);
  } catch (error) {
    if (errnoOf(error) !== "EXDEV") throw error;
    const copy = join(archive.path, `${OWN_PREFIX}${tag}.part`);
    await copyVersion(path, version, copy);
    await place(copy, archive.path, name, tag, moveByRename);
    await flush(archive.path);
    if (await stillThere()) await Deno.remove(path);
  }
}

/** Copies a file durably, unless another has taken its place. It writes through no link that stands at the target. */
async function copyVersion(path: string, version: string, target: string): Promise<void> {
  using source = await Deno.open(path);
  const info = await source.stat();
  if (versionOf(info) !== version) throw new FileChanged();
  await Deno.remove(target).catch(ignoring("ENOENT"));
  using copy = await Deno.open(target, { write: true, createNew: true, mode: info.mode! & 0o777 });
  const buffer = new Uint8Array(CHUNK_BYTES);
  for (let chunk = await readFull(source, buffer); chunk.length > 0; chunk = await readFull(source, buffer)) {
    await writeAllAsync(copy, chunk);
  }
  await copy.sync();
}
