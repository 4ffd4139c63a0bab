import { dirname } from "node:path";
import { NO_BYTES } from "../base/bytes.ts";
import { hasCode, StowlineError } from "../base/errors.ts";
import { createFile, statIfPresent, syncFolder } from "../base/io.ts";
import { Keys } from "../crypto/keys.ts";
import type { MasterKey } from "../crypto/master_key.ts";
import { Connection } from "./connection.ts";
import { Database, type DatabaseOptions, openForWriting } from "./database.ts";
import { readKeyring, writeKeyring } from "./keyring.ts";
import { lock } from "./lock.ts";
import { migrate, pendingMigrations } from "./migrations.ts";
import type { StorePaths } from "./paths.ts";
import { Spool } from "./spool.ts";
import type { Reader } from "./sql.ts";
import { ringBell } from "./watcher.ts";

const LOCK_WAIT_MS = 1000;
const NODE_POLL_MS = 500;
// A command gets no bell from the node, whose every commit would have to ring it.
const COMMAND_POLL_MS = 25;

export interface StoreOptions extends DatabaseOptions {
  /** The one running `node`, a `command` beside it or without it, or a command that needs the store `alone`. */
  readonly access: "node" | "command" | "alone";
  readonly masterKey: MasterKey;
  /** Whether pending migrations may be applied. */
  readonly upgrade: boolean;
}

/** What every domain module is built on. */
export interface Store {
  readonly db: Database;
  readonly keys: Keys;
  readonly spool: Spool;
  readonly paths: StorePaths;
  close(): Promise<void>;
}

/** Opens a store, or creates it. Nothing is changed until its migrations and its key have been verified. */
export async function openStore(options: StoreOptions): Promise<Store> {
  const { paths, access } = options;
  await using undo = new AsyncDisposableStack();
  Deno.mkdirSync(paths.spool, { recursive: true, mode: 0o700 });
  undo.use(await lockStore(options));

  const { pending, knownKeys } = inspect(options);
  const connection = undo.use(openForWriting(paths.database, options.durability));
  if (pending) {
    // An older node that is running would find its tables changed under it.
    using _noNode = access === "command"
      ? await takeRunLock(options, "Restart it with this release first.")
      : undefined;
    migrate(connection, options.clock.wallMs());
  }
  const db = new Database(connection, options);
  undo.defer(() => db.close());
  const keys = knownKeys ?? await db.write((tx) => {
    // Another process may have got there first.
    const keys = unlock(tx, options) ?? Keys.create(options.masterKey.bytes);
    writeKeyring(tx, keys.keyring);
    return keys;
  });

  db.watcher.poll(access === "node" ? NODE_POLL_MS : COMMAND_POLL_MS);
  if (access === "node") db.watcher.watchBell(paths.bell);
  else db.writer.committed.add(() => ringBell(paths.bell));

  const opened = undo.move();
  const close = (): Promise<void> => opened.disposeAsync().finally(() => keys.destroy());
  return { db, keys, spool: new Spool(db, keys.cipher, paths.spool), paths, close };
}

export async function lockStore(options: Pick<StoreOptions, "paths" | "access" | "clock">): Promise<Disposable> {
  const { paths, access, clock } = options;
  using held = new DisposableStack();
  if (access !== "command") held.use(await takeRunLock(options, "Stop it first."));
  const use = await lock(paths.useLock, access === "alone" ? "exclusive" : "shared", clock, 5 * LOCK_WAIT_MS);
  if (!held.use(use)) {
    throw new StowlineError(
      "locked",
      `Another stowline command is using ${paths.database}. Try again when it has ended.`,
    );
  }
  return held.move();
}

async function takeRunLock(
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

function inspect(options: StoreOptions): { pending: boolean; knownKeys?: Keys } {
  const { paths } = options;
  if (!statIfPresent(paths.database)) {
    // SQLite gives the WAL the database's mode.
    createFile(paths.database, NO_BYTES, 0o600);
    syncFolder(dirname(paths.dir));
    return { pending: true };
  }
  using connection = openToInspect(paths);
  const pending = pendingMigrations(connection);
  const knownKeys = unlock(connection, options);
  if (pending.length > 0 && knownKeys && !options.upgrade) {
    throw new StowlineError(
      "bad_schema",
      `${paths.database} needs ${pending.map(({ name }) => name).join(", ")}, and storage.upgrade is false. ` +
        "Run `stowline migrate`, which takes a backup first.",
    );
  }
  return { pending: pending.length > 0, knownKeys };
}

function unlock(reader: Reader, { masterKey, paths }: StoreOptions): Keys | undefined {
  const keyring = readKeyring(reader);
  try {
    return keyring && new Keys(masterKey.bytes, keyring);
  } catch (cause) {
    if (!hasCode(cause, "decryption")) throw cause;
    throw new StowlineError(
      "bad_key",
      `The key in ${masterKey.source} does not open ${paths.database}. ` +
        "If the key was changed, set CA_MASTER_KEY_OLD to the previous one.",
      { cause },
    );
  }
}
