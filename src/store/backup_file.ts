// A backup is the database, then each spool file, then a JSON manifest, its length, the SHA-256 of all that, and MAGIC.
import { createHash, type Hash } from "node:crypto";
import { join } from "node:path";
import * as v from "valibot";
import { concat, KIB, MIB, sameBytes, utf8 } from "../base/bytes/bytes.ts";
import { errnoOf, messageOf, StoreError, StowlineError } from "../base/errors.ts";
import { readFull, writeAllAsync } from "../base/files/io.ts";
import type { StorePaths } from "./paths.ts";

const MAGIC = utf8("\nstowline backup 1\n");
const LENGTH_BYTES = 4;
const HASH_BYTES = 32;
const TRAILER_BYTES = LENGTH_BYTES + HASH_BYTES + MAGIC.length;
const MAX_MANIFEST_BYTES = 64 * MIB;
const CHUNK_BYTES = 256 * KIB;
// Unsynced pages would otherwise pile up, and the node's next fsync on that disk could wait for them all.
const SYNC_EVERY_BYTES = 16 * MIB;

const Size = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const Manifest = v.object({
  created_at: v.string(),
  database_bytes: Size,
  spool: v.array(v.tuple([v.pipe(v.string(), v.regex(/^[0-9a-f]{32}$/)), Size])),
});
/** When a backup was made, and the size of each of its parts. */
export type Manifest = v.InferOutput<typeof Manifest>;

/** Turns the copy of a database at `path` into a durable backup. */
export async function completeBackup(
  path: string,
  spool: readonly (readonly [string, Deno.FsFile])[],
  created_at: string,
  signal?: AbortSignal,
): Promise<void> {
  using file = await Deno.open(path, { read: true, write: true });
  const hash = createHash("sha256");
  const manifest: Manifest = { created_at, database_bytes: (await file.stat()).size, spool: [] };
  await pass(file, manifest.database_bytes, hash, undefined, signal);
  for (const [name, source] of spool) {
    manifest.spool.push([name, await pass(source, (await source.stat()).size, hash, file, signal)]);
  }
  const json = utf8(JSON.stringify(manifest));
  const length = new Uint8Array(LENGTH_BYTES);
  new DataView(length.buffer).setUint32(0, json.length);
  await writeAllAsync(file, concat([json, length, hash.update(json).update(length).digest(), MAGIC]));
  await file.sync();
}

/** Writes a backup's files to `paths`. Throws, and they must not be used, unless every byte is as it was written. */
export async function unpackBackup(path: string, paths: StorePaths): Promise<Manifest> {
  using file = await openBackup(path);
  const trailer = await readEnd(file, TRAILER_BYTES);
  if (!endsInMagic(trailer)) throw unusable(path, "is not a Stowline backup, or was cut short");
  const jsonBytes = new DataView(trailer.buffer).getUint32(0);
  const damaged = unusable(path, "is damaged: it does not match its checksum");
  if (jsonBytes > MAX_MANIFEST_BYTES) throw damaged;
  const json = (await readEnd(file, jsonBytes + TRAILER_BYTES)).subarray(0, jsonBytes);
  const manifest = await Promise.try(() => v.parse(Manifest, JSON.parse(new TextDecoder().decode(json))))
    .catch(() => Promise.reject(damaged));

  const hash = createHash("sha256");
  const parts = new Map(manifest.spool.map(([name, bytes]) => [join(paths.spool, name), bytes]));
  await file.seek(0, Deno.SeekMode.Start);
  for (const [target, bytes] of [[paths.database, manifest.database_bytes] as const, ...parts]) {
    using part = await Deno.open(target, { write: true, createNew: true, mode: 0o600 });
    await pass(file, bytes, hash, part);
  }
  await pass(file, jsonBytes + LENGTH_BYTES, hash);
  if (!sameBytes(hash.digest(), trailer.subarray(LENGTH_BYTES, LENGTH_BYTES + HASH_BYTES))) throw damaged;
  return manifest;
}

/** True if the file ends as a backup does. It does not verify the checksum. */
export async function isBackup(path: string): Promise<boolean> {
  using file = await openBackup(path);
  return endsInMagic(await readEnd(file, TRAILER_BYTES));
}

/** Hashes the next bytes of `source`, and copies them durably if there is a target. Returns how many there were. */
async function pass(
  source: Deno.FsFile,
  bytes: number,
  hash: Hash,
  target?: Deno.FsFile,
  signal?: AbortSignal,
): Promise<number> {
  const buffer = new Uint8Array(Math.min(bytes, CHUNK_BYTES));
  for (let done = 0;;) {
    signal?.throwIfAborted();
    const chunk = await readFull(source, buffer.subarray(0, bytes - done));
    hash.update(chunk);
    done += chunk.length;
    if (target) await writeAllAsync(target, chunk);
    if (chunk.length === 0 || done % SYNC_EVERY_BYTES === 0) await target?.sync();
    if (chunk.length === 0) return done;
  }
}

async function openBackup(path: string): Promise<Deno.FsFile> {
  try {
    if (!Deno.statSync(path).isFile) throw new Error("it is not a file");
    return await Deno.open(path);
  } catch (cause) {
    const problem = errnoOf(cause) === "ENOENT" ? "it does not exist" : errnoOf(cause) ?? messageOf(cause);
    throw new StowlineError("invalid_request", `${path} cannot be read: ${problem}. Name a backup's file.`, { cause });
  }
}

async function readEnd(file: Deno.FsFile, bytes: number): Promise<Uint8Array> {
  await file.seek(Math.max(0, (await file.stat()).size - bytes), Deno.SeekMode.Start);
  return await readFull(file, new Uint8Array(bytes));
}

function endsInMagic(trailer: Uint8Array): boolean {
  return sameBytes(trailer.subarray(LENGTH_BYTES + HASH_BYTES), MAGIC);
}

function unusable(path: string, problem: string): StoreError {
  return new StoreError("serialization", `${path} ${problem}. Nothing was changed. Copy it again, or use another.`);
}
