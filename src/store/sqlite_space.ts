import { statfsSync } from "node:fs";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import type { Log } from "../base/log.ts";
import type { Clock } from "../base/time/clock.ts";
import type { Connection } from "./connection.ts";
import type { StorePaths } from "./paths.ts";
import { type DiskUsage, Space } from "./space.ts";
import { sql } from "./sql.ts";

// A checkpoint holds the event loop, and one of 40 MB did so for over 100 ms.
const WAL_BYTES = { min: 64 * KIB, max: 4000 * KIB };
const MAX_RESERVE_BYTES = 4 * MIB;
const VACUUM_STEP_PAGES = 2048;

const sumSpool = sql("SELECT coalesce(sum(reserved_bytes), 0) AS bytes FROM spool_files", [], { bytes: "int" });

// It frees one page for each row that is read from it.
const vacuumStep = sql(`PRAGMA incremental_vacuum(${VACUUM_STEP_PAGES})`, []);

/** The room of a store in a folder. Removing a row needs space in the WAL, and the reserve is a file. */
export class SqliteSpace extends Space {
  readonly #reserveBytes: number;
  readonly #pageBytes: number;
  #walLimitBytes = WAL_BYTES.max;

  constructor(
    private readonly connection: Connection,
    private readonly paths: StorePaths,
    maxBytes: number,
    clock: Clock,
    private readonly log: Log,
  ) {
    const { blocks, bsize } = statfsSync(paths.dir);
    super(maxBytes, blocks * bsize, clock);
    this.#pageBytes = connection.pragma("page_size");
    this.#reserveBytes = Math.floor(Math.min(MAX_RESERVE_BYTES, (maxBytes || Infinity) / 32, blocks * bsize / 12));
    this.#sizeWal(this.usage());
  }

  usage(): DiskUsage {
    const { bavail, bsize } = statfsSync(this.paths.dir);
    return {
      databaseBytes: this.connection.pragma("page_count") * this.#pageBytes,
      walBytes: statIfPresent(this.paths.wal)?.size ?? 0,
      spoolBytes: this.connection.get(sumSpool)!.bytes,
      freeBytes: bavail * bsize,
      maxBytes: this.maxBytes,
    };
  }

  dataBytes({ databaseBytes, spoolBytes }: DiskUsage = this.usage()): number {
    return databaseBytes - this.#reusableBytes() + spoolBytes;
  }

  protected freeReserve(): boolean {
    const heldBytes = (): number => (statIfPresent(this.paths.reserve)?.size ?? 0) + this.usage().walBytes;
    const before = heldBytes();
    removeIfPresent(this.paths.reserve);
    try {
      this.checkpoint();
    } catch {
      // The database could not grow to take in the WAL. The reserve still makes room for deletes, which shrink it.
    }
    const freed = heldBytes() < before;
    if (freed) this.log.warn("the disk is full; using the reserve to keep messages leaving");
    return freed;
  }

  tidy(urgent: boolean): boolean {
    const freePages = this.connection.pragma("freelist_count");
    const worthIt = freePages * this.#pageBytes > (urgent ? 0 : 256 * KIB);
    if (worthIt) this.connection.all(vacuumStep);
    if (freePages > VACUUM_STEP_PAGES) return true;
    const usage = this.usage();
    // A WAL of its usual size stays: syncing over old bytes is quicker than growing a file.
    if (worthIt || usage.walBytes > (urgent ? 0 : 2 * this.#walLimitBytes)) this.checkpoint();
    this.#sizeWal(usage);
    return false;
  }

  checkpoint(): void {
    this.connection.pragma("wal_checkpoint(TRUNCATE)");
  }

  keepReserve(): void {
    const isWhole = statIfPresent(this.paths.reserve)?.size === this.#reserveBytes;
    if (isWhole || this.usage().freeBytes < 2 * this.#reserveBytes) return;
    removeIfPresent(this.paths.reserve);
    createFile(this.paths.reserve, new Uint8Array(this.#reserveBytes), 0o600);
  }

  protected headroomBytes(usage: DiskUsage): number {
    // The database has yet to grow by what is only in the WAL, and the WAL may grow to its limit.
    const owedBytes = Math.max(0, usage.databaseBytes - Deno.statSync(this.paths.database).size) +
      Math.max(0, this.#walLimitBytes - usage.walBytes);
    const onDisk = usage.freeBytes - owedBytes - this.#reserveBytes + this.#reusableBytes();
    return this.maxBytes === 0 ? onDisk : Math.min(onDisk, this.quotaLeftBytes(usage));
  }

  protected overheadBytes(): number {
    return 2 * this.#walLimitBytes + this.#reserveBytes;
  }

  #reusableBytes(): number {
    return this.connection.pragma("freelist_count") * this.#pageBytes;
  }

  /** The WAL may take a sixteenth of a small quota or a small disk. */
  #sizeWal(usage: DiskUsage): void {
    const roomBytes = Math.min(this.maxBytes || Infinity, usage.freeBytes + usage.walBytes + usage.databaseBytes);
    this.#walLimitBytes = Math.max(WAL_BYTES.min, Math.min(WAL_BYTES.max, Math.floor(roomBytes / 16)));
    const pages = Math.floor(this.#walLimitBytes / this.#pageBytes);
    const keptBytes = this.#walLimitBytes === WAL_BYTES.max ? 64 * MIB : this.#walLimitBytes;
    this.connection.exec(`PRAGMA wal_autocheckpoint = ${pages}; PRAGMA journal_size_limit = ${keptBytes}`);
  }
}
