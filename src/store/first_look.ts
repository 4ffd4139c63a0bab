// What is done once, by the process that finds a store closed, before SQLite touches it.
import { statfsSync } from "node:fs";
import { KIB } from "../base/bytes/bytes.ts";
import { statIfPresent } from "../base/files/io.ts";
import type { Log } from "../base/log.ts";
import type { Clock } from "../base/time/clock.ts";
import { DamageLog } from "./damage_log.ts";
import { tryLock } from "./lock.ts";
import type { StorePaths } from "./paths.ts";
import { findWalLoss } from "./wal_loss.ts";

// For the WAL's index, without which SQLite cannot even read, and for the first few commits.
const OPENING_BYTES = 128 * KIB;

/** Makes room to open the store, and reports a WAL that lost commits. It does nothing if the store is in use. */
export function takeFirstLook(paths: StorePaths, clock: Clock, log: Log): void {
  if (!statIfPresent(paths.database)) return;
  using alone = tryLock(paths.useLock, "exclusive");
  if (!alone) return;
  makeRoomToOpen(paths, log);
  const loss = findWalLoss(paths, clock);
  if (!loss) return;
  const text = `${paths.wal} was damaged or cut short: it ends at frame ${loss.usableFrames}, and its last known ` +
    `commit was at frame ${loss.committedFrames}. The changes in between are lost, and with them the messages that ` +
    "were accepted last before the node stopped.";
  log.error("the WAL ends before the last known commit, so accepted messages may be lost", {
    path: paths.wal,
    ...loss,
  });
  new DamageLog(paths, clock, log).add({ kind: "wal_cut", text });
}

/** Takes only a part of the reserve, so that a command leaves the rest for the node. */
function makeRoomToOpen({ dir, reserve }: StorePaths, log: Log): void {
  const { bavail, bsize } = statfsSync(dir);
  const reserveBytes = statIfPresent(reserve)?.size ?? 0;
  if (bavail * bsize >= OPENING_BYTES || reserveBytes === 0) return;
  if (reserveBytes > OPENING_BYTES) Deno.truncateSync(reserve, reserveBytes - OPENING_BYTES);
  else Deno.removeSync(reserve);
  log.warn("the disk is full; using the reserve to open the store");
}
