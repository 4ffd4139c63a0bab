// What is done once, by the process that finds a store closed, before SQLite touches it.
import { statIfPresent } from "../base/files/io.ts";
import type { Log } from "../base/log.ts";
import type { Clock } from "../base/time/clock.ts";
import { DamageLog } from "./damage_log.ts";
import { tryLock } from "./lock.ts";
import { makeRoomToOpen } from "./opening_room.ts";
import type { StorePaths } from "./paths.ts";
import { findWalLoss } from "./wal_loss.ts";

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
