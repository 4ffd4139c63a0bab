// The room that SQLite needs to open a store and drain it. While the store is closed, the reserve file holds it.
import { statfsSync } from "node:fs";
import { join } from "node:path";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import { messageOf } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Log } from "../base/log.ts";
import type { DatabaseOptions } from "./sqlite_database.ts";
import { tryLock } from "./lock.ts";
import type { StorePaths } from "./paths.ts";

// For the WAL's index, without which SQLite cannot even read, and for the first few commits.
const OPENING_BYTES = 128 * KIB;
// To record the first ACKs, the database may have to grow before it shrinks.
const DRAINING_BYTES = 512 * KIB;
const NEARLY_FULL_BYTES = 8 * MIB;

/** Frees the room to open it on a full disk. It takes only a part of the reserve, so that a command leaves the rest for the node. */
export function makeRoomToOpen(paths: StorePaths, log: Log): void {
  const reserveBytes = reserveBytesOf(paths);
  if (freeBytesOf(paths) >= OPENING_BYTES || reserveBytes === 0) return;
  if (reserveBytes > OPENING_BYTES) Deno.truncateSync(paths.reserve, reserveBytes - OPENING_BYTES);
  else Deno.removeSync(paths.reserve);
  log.warn("the disk is full; using the reserve to open the store");
}

/**
 * Once the last process has closed the store, takes the room for the next start before another program can. The reserve
 * lacks it if it was spent, or if the quota is small. A command adds to it only on a disk that is nearly full.
 */
export function keepRoomToOpen({ paths, maxBytes, log }: DatabaseOptions, isNode: boolean): void {
  try {
    const reserveBytes = reserveBytesOf(paths);
    if (reserveBytes > DRAINING_BYTES) return;
    const quotaLeftBytes = maxBytes === 0 ? Infinity : Math.max(0, maxBytes - storedBytesOf(paths));
    const missingBytes = Math.min(DRAINING_BYTES, quotaLeftBytes) - reserveBytes;
    if (missingBytes === 0 || (missingBytes > 0 && !isNode && freeBytesOf(paths) >= NEARLY_FULL_BYTES)) return;
    using alone = tryLock(paths.useLock, "exclusive");
    if (!alone) return;
    if (missingBytes < 0) Deno.truncateSync(paths.reserve, quotaLeftBytes);
    else Deno.writeFileSync(paths.reserve, new Uint8Array(missingBytes), { append: true, mode: 0o600 });
    shareOwner(paths.reserve);
  } catch (error) {
    // On a full disk, the part that fitted stays.
    log.debug("could not keep all the room for the next start", { error: messageOf(error) });
  }
}

function storedBytesOf({ database, spool }: StorePaths): number {
  const files = [database, ...[...Deno.readDirSync(spool)].map(({ name }) => join(spool, name))];
  return files.reduce((sum, file) => sum + (statIfPresent(file)?.size ?? 0), 0);
}

function reserveBytesOf({ reserve }: StorePaths): number {
  return statIfPresent(reserve)?.size ?? 0;
}

function freeBytesOf({ dir }: StorePaths): number {
  const { bavail, bsize } = statfsSync(dir);
  return bavail * bsize;
}
