import { dirname } from "node:path";
import { NO_BYTES } from "../base/bytes/bytes.ts";
import { hasCode, StoreError, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent, syncFolder } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import { Keys } from "../crypto/keys.ts";
import { Connection } from "./connection.ts";
import { DamageError } from "./damage_log.ts";
import type { Database } from "./database.ts";
import { takeFirstLook } from "./first_look.ts";
import { type KeyChoice, unlock, type Unlocked, writeKeyring } from "./keyring.ts";
import { lock } from "./lock.ts";
import { migrate, pendingMigrations } from "./migrations.ts";
import { keepRoomToOpen } from "./opening_room.ts";
import type { StorePaths } from "./paths.ts";
import { finishReplacement } from "./replacement.ts";
import { keepSpareKeyring } from "./spare_keyring.ts";
import { Spool } from "./spool.ts";
import { SpoolFolder } from "./spool_folder.ts";
import { type DatabaseOptions, openForWriting, SqliteDatabase } from "./sqlite_database.ts";
import { ringBell } from "./sqlite_watcher.ts";

const LOCK_WAIT_MS = 1000;
const NODE_POLL_MS = 1000;
// A command gets no bell from the node, whose every commit would have to ring it.
const COMMAND_POLL_MS = 25;

/** Which store to open, with which key, and as whom. */
export interface StoreOptions extends DatabaseOptions, KeyChoice {
  /** The one running `node`, a `command` beside it or without it, or a command that needs the store `alone`. */
  readonly access: "node" | "command" | "alone";
  /** Whether pending migrations may be applied. */
  readonly upgrade: boolean;
}

/** What every domain module is built on. */
export interface Store {
  readonly db: Database;
  readonly keys: Keys;
  /** The `source` of the master key that opened it. */
  readonly keySource?: string;
  readonly spool: Spool;
  readonly paths: StorePaths;
  close(): Promise<void>;
  /** On PostgreSQL: whether the cluster has changed to a key that this hub does not have. */
  lacksKey?(): boolean;
  /** The running hubs of which that is true. */
  hubsLackingKey?(): string[];
}

/** Opens a store, or creates it. Nothing is changed until its migrations and its key have been verified. */
export async function openStore(options: StoreOptions): Promise<Store> {
  const { paths, access } = options;
  await using undo = new AsyncDisposableStack();
  undo.use(await lockStore(options));
  Deno.mkdirSync(paths.spool, { recursive: true, mode: 0o700 });
  shareOwner(paths.spool);

  const { pending, known } = inspect(options);
  const connection = undo.use(openForWriting(paths.database, options.durability));
  if (pending) {
    // An older node that is running would find its tables changed under it.
    using _noNode = access === "command"
      ? await takeRunLock(options, "Restart it with this release first.")
      : undefined;
    migrateOnReserve(connection, options);
  }
  const db = new SqliteDatabase(connection, options, access === "node" ? undefined : () => ringBell(paths.bell));
  undo.defer(() => db.close());
  const { keys, keySource } = known ?? await db.write((tx) => {
    const { bytes, source } = options.masterKey;
    // Another process may have got there first.
    const unlocked = unlock(tx, options, paths.database) ?? { keys: Keys.create(bytes), keySource: source };
    writeKeyring(tx, unlocked.keys.keyring);
    return unlocked;
  });

  keepSpareKeyring(paths, keys.keyring);

  db.watcher.poll(access === "node" ? NODE_POLL_MS : COMMAND_POLL_MS);
  if (access === "node") db.watcher.watchBell(paths.bell);

  const opened = undo.move();
  const close = (): Promise<void> =>
    opened.disposeAsync().finally(() => {
      keys.destroy();
      keepRoomToOpen(options, access === "node");
    });
  return { db, keys, keySource, spool: new Spool(db, keys.cipher, new SpoolFolder(paths.spool)), paths, close };
}

/** Takes the locks for this access. It also finishes a restore that was cut short, so that whoever holds the lock finds one whole store. */
export async function lockStore(
  options: Pick<StoreOptions, "paths" | "access" | "clock" | "log">,
): Promise<Disposable> {
  const { paths, access, clock, log } = options;
  using held = new DisposableStack();
  Deno.mkdirSync(paths.dir, { recursive: true, mode: 0o700 });
  if (access !== "command") held.use(await takeRunLock(options, "Stop it first."));
  takeFirstLook(paths, clock, log);
  const use = await lock(paths.useLock, access === "alone" ? "exclusive" : "shared", clock, 5 * LOCK_WAIT_MS);
  if (!held.use(use)) {
    throw new StowlineError(
      "locked",
      `Another stowline command is using ${paths.database}. Try again when it has ended.`,
    );
  }
  finishReplacement(paths);
  return held.move();
}

function migrateOnReserve(connection: Connection, { paths, clock }: StoreOptions): void {
  try {
    migrate(connection, clock.wallMs());
  } catch (error) {
    if (!hasCode(error, "store_full") || !statIfPresent(paths.reserve)) throw error;
    removeIfPresent(paths.reserve);
    migrate(connection, clock.wallMs());
  }
}

/** Takes the lock that the one node of a data folder holds. */
export async function takeRunLock(
  { paths, clock }: Pick<StoreOptions, "paths" | "clock">,
  advice: string,
): Promise<Disposable> {
  const held = await lock(paths.runLock, "exclusive", clock, LOCK_WAIT_MS);
  if (held) return held;
  throw new StowlineError("locked", `A node is already running on ${paths.dir}. ${advice}`);
}

/** A connection that leaves the files as it found them. */
export function openToInspect(paths: StorePaths): Connection {
  // A writable connection would fold in an existing WAL; a read-only one would leave a new WAL behind.
  return new Connection(paths.database, statIfPresent(paths.wal) !== undefined);
}

/** For a command that must not create a store. */
export function requireStore({ database }: StorePaths): void {
  if (statIfPresent(database)) return;
  throw new StoreError("not_found", `There is no store at ${database}. Check storage.dir, or restore a backup.`);
}

function inspect(options: StoreOptions): { pending: boolean; known?: Unlocked } {
  const { paths } = options;
  if (!statIfPresent(paths.database)?.size) removeIfPresent(paths.spareKeyring);
  if (!statIfPresent(paths.database)) {
    // SQLite gives the WAL the database's mode.
    createFile(paths.database, NO_BYTES, 0o600);
    shareOwner(paths.database);
    syncFolder(dirname(paths.dir));
    return { pending: true };
  }
  using connection = openToInspect(paths);
  // Looked for first: another process that is making this store writes the keyring, and then its copy.
  const hadKeyring = statIfPresent(paths.spareKeyring) !== undefined;
  const pending = pendingMigrations(connection);
  const known = unlock(connection, options, paths.database);
  if (hadKeyring && !known) throw new DamageError(paths.database, "it has lost its keyring");
  if (pending.length > 0 && known && !options.upgrade) {
    throw new StowlineError(
      "bad_schema",
      `${paths.database} needs ${pending.map(({ name }) => name).join(", ")}, and storage.upgrade is false. ` +
        "Run `stowline migrate`, which takes a backup first.",
    );
  }
  return { pending: pending.length > 0, known };
}
