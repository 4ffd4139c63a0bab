// Looks at a store without taking a lock, migrating it or writing to it.
import { accessSync, constants } from "node:fs";
import { MIB } from "../base/bytes/bytes.ts";
import { errnoOf, hasCode, StoreError, StowlineError } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import { Keys } from "../crypto/keys.ts";
import type { MasterKey } from "../crypto/master_key.ts";
import { DamageError } from "./damage_log.ts";
import { takeFirstLook } from "./first_look.ts";
import { readKeyring } from "./keyring.ts";
import { isHeld } from "./lock.ts";
import { pendingMigrations } from "./migrations.ts";
import { openToInspect, type Store } from "./open.ts";
import type { StorePaths } from "./paths.ts";
import { Spool } from "./spool.ts";
import { SpoolFolder } from "./spool_folder.ts";
import { sql } from "./sql.ts";
import { type DatabaseOptions, SqliteDatabase } from "./sqlite_database.ts";

// Reading every page of a larger one would take long, and keep a running node from folding in its WAL meanwhile.
const MAX_SCANNED_BYTES = 256 * MIB;

const selectDamage = sql("SELECT CAST(quick_check AS TEXT) AS verdict FROM pragma_quick_check", [], {
  verdict: "text?",
});
const selectLastWrite = sql("SELECT wall_ms FROM steady_clock", [], { wall_ms: "int" });

/** A store that is open only to be looked at. */
export interface ExaminedStore extends Store {
  readonly pendingMigrations: readonly string[];
  /** Whether every page was read. */
  readonly scanned: boolean;
  /** By the calendar as it was then. */
  readonly lastWriteAt: number | undefined;
}

/** True if a node is running on this store. */
export function isRunning({ runLock }: StorePaths): boolean {
  return statIfPresent(runLock) !== undefined && isHeld(runLock);
}

/** True if a node is running on this store, or on a shared one any hub. */
export function isServed({ paths, db: { membership, reader } }: Pick<Store, "paths" | "db">): boolean {
  return isRunning(paths) || membership?.isAlone(reader) === false;
}

/** Throws unless this user could write to each of the store's files that exist. */
export function checkAccess({ dir, database, wal, spool, runLock, useLock }: StorePaths): void {
  // The runtime only compares mode bits, and does not know that root passes.
  if (Deno.uid() === 0) return;
  for (const path of [dir, database, wal, spool, runLock, useLock]) {
    try {
      accessSync(path, constants.R_OK | constants.W_OK);
    } catch (cause) {
      if (errnoOf(cause) === "ENOENT") continue;
      const advice = "Run as the user who owns it, or as root.";
      throw new StoreError("backend", `${path} cannot be written (${errnoOf(cause)}). ${advice}`, { cause });
    }
  }
}

/** Opens a store for the doctor, who must not write to it. Undefined if it has not been set up. */
export function examineStore(options: DatabaseOptions, masterKey: MasterKey): ExaminedStore | undefined {
  const { paths } = options;
  const size = statIfPresent(paths.database)?.size;
  if (!size) return undefined;
  // Opening would wipe out the signs of a damaged WAL.
  if (statIfPresent(paths.useLock)) takeFirstLook(paths, options.clock, options.log);
  using undo = new DisposableStack();
  const connection = undo.use(openToInspect(paths));
  connection.exec("PRAGMA query_only = ON");
  const scanned = size <= MAX_SCANNED_BYTES;
  if (scanned && connection.get(selectDamage)?.verdict !== "ok") {
    throw new DamageError(paths.database, "not all of its pages are sound");
  }
  const pending = pendingMigrations(connection).map(({ name }) => name);
  const keyring = readKeyring(connection);
  if (!keyring) return undefined;
  let keys: Keys;
  try {
    keys = new Keys(masterKey.bytes, keyring);
  } catch (cause) {
    if (!hasCode(cause, "decryption")) throw cause;
    const advice = "Put this node's key back. To change to a new one, set CA_MASTER_KEY_OLD to the previous one.";
    throw new StowlineError("bad_key", `The key in ${masterKey.source} does not open ${paths.database}. ${advice}`);
  }
  const lastWriteAt = connection.get(selectLastWrite)?.wall_ms;
  const db = new SqliteDatabase(connection, options);
  undo.move();
  const close = (): Promise<void> => db.close().finally(() => keys.destroy());
  const spool = new Spool(db, keys.cipher, new SpoolFolder(paths.spool));
  return { db, keys, spool, paths, close, pendingMigrations: pending, scanned, lastWriteAt };
}
