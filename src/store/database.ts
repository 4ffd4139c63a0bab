import type { Clock } from "../base/time/clock.ts";
import type { Log } from "../base/log.ts";
import { Connection } from "./connection.ts";
import { DamageLog } from "./damage_log.ts";
import type { StorePaths } from "./paths.ts";
import { Space } from "./space.ts";
import type { Reader, Transaction } from "./sql.ts";
import { SteadyClock } from "./steady_clock.ts";
import { Watcher } from "./watcher.ts";
import { Writer } from "./writer.ts";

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

/** A migrated database with its three connections: the writer's, the reader's and the watcher's. */
export class Database {
  /** Sees only what is committed. Keep each read short: the driver blocks the event loop. */
  readonly reader: Reader;
  readonly writer: Writer;
  readonly watcher: Watcher;
  readonly steady: SteadyClock;
  readonly space: Space;
  readonly damage: DamageLog;
  readonly clock: Clock;
  readonly #reading: Connection;

  /** Takes over a connection from `openForWriting`. `announce` tells other processes of a commit. */
  constructor(
    private readonly writing: Connection,
    { paths, maxBytes, clock, log }: DatabaseOptions,
    announce?: () => void,
  ) {
    this.clock = clock;
    this.damage = new DamageLog(paths, clock, log);
    this.#reading = new Connection(paths.database, true);
    this.reader = this.#reading;
    const watching = new Connection(paths.database, true);
    for (const connection of [writing, this.#reading, watching]) {
      connection.onDamage = (error) => this.damage.report(error);
    }
    this.#reading.exec("PRAGMA temp_store = MEMORY");
    this.watcher = new Watcher(watching, writing, clock, log);
    this.steady = new SteadyClock(this.reader, clock);
    this.space = new Space(writing, paths, maxBytes, clock, log);
    this.writer = new Writer(writing, clock, log);
    this.writer.beforeCommit.add((tx) => this.steady.markIfDue(tx));
    if (announce) this.writer.committed.add(announce);
    this.writer.committed.add(() => this.watcher.check());
    this.writer.onDiskFull = () => this.space.giveUpReserve();
  }

  /** See `Writer.write`. By the time it resolves, this process's caches show the change. */
  write<T>(work: (tx: Transaction) => T): Promise<T> {
    return this.writer.write(work);
  }

  /** Several reads that see one and the same commit. */
  snapshot<T>(read: (reader: Reader) => T): T {
    this.#reading.control("BEGIN");
    try {
      return read(this.reader);
    } finally {
      if (this.#reading.inTransaction) this.#reading.control("COMMIT");
    }
  }

  async close(): Promise<void> {
    await this.writer.close();
    this.watcher.close();
    this.#reading.close();
    // Last, since only a connection that can write folds the WAL back in.
    this.writing.close();
  }
}
