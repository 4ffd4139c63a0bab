import type { Log } from "../base/log.ts";
import type { Clock } from "../base/time/clock.ts";
import { Connection } from "./connection.ts";
import { DamageLog } from "./damage_log.ts";
import { Database } from "./database.ts";
import type { StorePaths } from "./paths.ts";
import { SqliteSpace } from "./sqlite_space.ts";
import { SqliteWatcher } from "./sqlite_watcher.ts";
import { SteadyClock } from "./steady_clock.ts";

// A lone message changes four or five pages. It costs the disk 10 kB with pages of this size, and 22 kB with 4 KiB ones.
const PAGE_BYTES = 1024;

/** Where a database is, how it syncs, and its quota. */
export interface DatabaseOptions {
  readonly paths: StorePaths;
  readonly durability: "full" | "relaxed";
  readonly maxBytes: number;
  readonly clock: Clock;
  readonly log: Log;
}

/** A connection with the pragmas that every writer of a store needs. */
export function openForWriting(path: string, durability: DatabaseOptions["durability"]): Connection {
  const connection = new Connection(path);
  // These can only be chosen before the first page is written, and setting them again would be a write.
  if (connection.pragma("page_count") === 0) {
    connection.exec(`PRAGMA page_size = ${PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL`);
  }
  connection.exec(`
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = ${durability === "full" ? "FULL" : "NORMAL"};
    PRAGMA fullfsync = ON;
    PRAGMA cache_size = -8000;
    PRAGMA temp_store = MEMORY;
    PRAGMA foreign_keys = ON;
    PRAGMA secure_delete = FAST;
  `);
  return connection;
}

/** A migrated SQLite file with its three connections: the writer's, the reader's and the watcher's. */
export class SqliteDatabase extends Database {
  declare readonly watcher: SqliteWatcher;

  /** Takes over a connection from `openForWriting`. `announce` tells other processes of a commit. */
  constructor(writing: Connection, { paths, maxBytes, clock, log }: DatabaseOptions, announce?: () => void) {
    const damage = new DamageLog(paths, clock, log);
    const reading = new Connection(paths.database, true);
    const watching = new Connection(paths.database, true);
    for (const connection of [writing, reading, watching]) connection.onDamage = (error) => damage.report(error);
    reading.exec("PRAGMA temp_store = MEMORY");
    const watcher = new SqliteWatcher(watching, writing, clock, log);
    const steady = new SteadyClock(reading, clock);
    const space = new SqliteSpace(writing, paths, maxBytes, clock, log);
    // Waiting for another process happens between turns of the event loop, not inside SQLite.
    writing.exec("PRAGMA busy_timeout = 0");
    // The writer's goes last, since only a connection that can write folds the WAL back in.
    const disconnect = (): void => [watching, reading, writing].forEach((connection) => connection.close());
    super({ reading, writing, watcher, steady, space, damage, announce, disconnect }, clock, log);
  }
}
