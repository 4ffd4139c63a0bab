// Swaps a whole store for another. One rename commits the swap; whoever locks the store next finishes it.
import { basename, join } from "node:path";
import { StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import { openLockFile, tryLock } from "./lock.ts";
import { type StorePaths, storePaths } from "./paths.ts";

const KEPT_NAME_FILE = "kept-in";

/** An empty folder beside the store, for one job at a time. Disposing of it removes what it still holds. */
export function scratchStore(paths: StorePaths, job: "restoring" | "checking"): StorePaths & Disposable {
  const scratch = within(paths, job);
  const turn = tryLock(`${scratch.dir}.lock`, "exclusive");
  if (!turn) throw new StowlineError("locked", `Another command is ${job} here. Try again when it has ended.`);
  const discard = (): void => {
    if (statIfPresent(scratch.dir)) Deno.removeSync(scratch.dir, { recursive: true });
  };
  discard();
  Deno.mkdirSync(scratch.spool, { recursive: true, mode: 0o700 });
  return {
    ...scratch,
    [Symbol.dispose](): void {
      discard();
      turn.close();
    },
  };
}

/** An empty folder in which to build the replacement. Disposing of it removes what was not committed. */
export function startReplacement(paths: StorePaths): StorePaths & Disposable {
  return scratchStore(paths, "restoring");
}

/** An unused folder for the store that is replaced. `label` says why and when, such as `replaced-20260101T000000Z`. */
export function keptFolder(paths: StorePaths, label: string): string {
  let { dir } = within(paths, label);
  for (let copy = 2; statIfPresent(dir); copy++) dir = within(paths, `${label}-${copy}`).dir;
  return dir;
}

/** Makes the swap final. `finishReplacement` will keep the present store in `keptDir`, which is from `keptFolder`. */
export function commitReplacement(paths: StorePaths, keptDir: string): void {
  const staged = within(paths, "restoring");
  const suffix = basename(keptDir).slice(basename(paths.database, ".db").length + 1);
  syncFolder(staged.spool);
  createFile(join(staged.dir, KEPT_NAME_FILE), suffix, 0o600);
  for (const dir of [staged.spool, staged.dir]) {
    for (const { name } of Deno.readDirSync(dir)) shareOwner(join(dir, name), paths.dir);
  }
  shareOwner(staged.dir);
  Deno.renameSync(staged.dir, paths.replacement);
  syncFolder(paths.dir);
}

/** Puts a committed replacement in place, if there is one. It can be cut short at any point, and run again. */
export function finishReplacement(paths: StorePaths): void {
  const ready = within(paths, "restored");
  if (!statIfPresent(ready.dir)) return;
  // Commands share the store's lock, so they take turns here.
  using turn = openLockFile(`${ready.dir}.lock`);
  turn.lockSync(true);
  // As long as the new spool has not moved in, what is in place is the old store.
  if (statIfPresent(ready.spool)) {
    keepOldStore(paths, within(paths, Deno.readTextFileSync(join(ready.dir, KEPT_NAME_FILE))).dir);
    removeIfPresent(paths.damage);
    removeIfPresent(paths.spareKeyring);
    moveInto(paths.dir, ready.spool);
  }
  moveInto(paths.dir, ready.damage);
  moveInto(paths.dir, ready.spareKeyring);
  moveInto(paths.dir, ready.wal);
  moveInto(paths.dir, ready.database);
  if (statIfPresent(ready.dir)) Deno.removeSync(ready.dir, { recursive: true });
}

function keepOldStore({ dir, database, wal, walIndex, spool }: StorePaths, keptDir: string): void {
  const present = [database, wal, walIndex, spool].filter(statIfPresent);
  if (present.length === 0) return;
  Deno.mkdirSync(keptDir, { recursive: true, mode: 0o700 });
  shareOwner(keptDir);
  for (const path of present) moveInto(keptDir, path);
  syncFolder(dir);
}

function moveInto(dir: string, path: string): void {
  if (!statIfPresent(path)) return;
  Deno.renameSync(path, join(dir, basename(path)));
  syncFolder(dir);
}

function within({ dir, database }: StorePaths, suffix: string): StorePaths {
  return storePaths(join(dir, `${basename(database, ".db")}.${suffix}`), basename(database));
}
