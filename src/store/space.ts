import { statfsSync } from "node:fs";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import type { Clock } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import type { Log } from "../base/log.ts";
import { formatSize } from "../base/text/units.ts";
import type { Connection } from "./connection.ts";
import type { StorePaths } from "./paths.ts";
import { sql } from "./sql.ts";

const PAGE_BYTES = 4 * KIB;
// A checkpoint holds the event loop, and one of 10,000 pages did so for over 100 ms.
const MAX_WAL_PAGES = 1000;
const MAX_RESERVE_BYTES = 4 * MIB;
const MAX_MARGIN_BYTES = 4 * MIB;
const VACUUM_STEP_PAGES = 2048;
// Measuring costs system calls, so one measurement serves for this long and this much.
const GRANT_MS = 1000;
const MAX_GRANT_BYTES = 4 * MIB;

const sumSpool = sql("SELECT coalesce(sum(reserved_bytes), 0) AS bytes FROM spool_files", [], { bytes: "int" });

// It frees one page for each row that is read from it.
const vacuumStep = sql(`PRAGMA incremental_vacuum(${VACUUM_STEP_PAGES})`, []);

export interface DiskUsage {
  readonly databaseBytes: number;
  readonly walBytes: number;
  readonly spoolBytes: number;
  readonly freeBytes: number;
  /** 0 when there is no quota. */
  readonly maxBytes: number;
}

/**
 * Who is adding, and so how many margins must stay free. Peers are turned away first, so that a full inbox does not stop
 * a node sending. But an inbox that is nearly empty gets the last margin, or two nodes whose outboxes are full would wait
 * for each other for ever.
 */
const MARGINS = { peer: 2, local: 1, empty_inbox: 0 } as const;
export type Origin = keyof typeof MARGINS;

/**
 * Decides whether new data fits, early enough that there is always room to delete: removing a row needs space in the
 * WAL. For a disk that another program fills, a reserve file is given up.
 */
export class Space {
  readonly marginBytes: number;
  readonly #reserveBytes: number;
  #walPages = MAX_WAL_PAGES;
  #grant = { bytes: 0, untilMs: 0 };
  #pressed = false;

  constructor(
    private readonly connection: Connection,
    private readonly paths: StorePaths,
    readonly maxBytes: number,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    const { blocks, bsize } = statfsSync(paths.dir);
    const capacityBytes = Math.min(maxBytes || Infinity, blocks * bsize);
    this.marginBytes = Math.min(MAX_MARGIN_BYTES, capacityBytes / 12);
    this.#reserveBytes = Math.floor(Math.min(MAX_RESERVE_BYTES, (maxBytes || Infinity) / 32, blocks * bsize / 12));
    this.#sizeWal(this.usage());
  }

  usage(): DiskUsage {
    const { bavail, bsize } = statfsSync(this.paths.dir);
    return {
      databaseBytes: this.connection.pragma("page_count") * PAGE_BYTES,
      walBytes: statIfPresent(this.paths.wal)?.size ?? 0,
      spoolBytes: this.connection.get(sumSpool)!.bytes,
      freeBytes: bavail * bsize,
      maxBytes: this.maxBytes,
    };
  }

  /** Call inside the transaction that will add rows of this size. */
  fits(rowBytes: number, origin: Origin): boolean {
    // A row is in the WAL and in the database at once.
    return this.fitsFile(2 * rowBytes, origin);
  }

  fitsFile(bytes: number, origin: Origin): boolean {
    const nowMs = this.clock.monotonicMs();
    if (bytes <= this.#grant.bytes && nowMs < this.#grant.untilMs) {
      this.#grant.bytes -= bytes;
      return true;
    }
    const leftBytes = this.#headroomBytes() - bytes;
    const grantBytes = Math.min(MAX_GRANT_BYTES, (leftBytes - MARGINS.peer * this.marginBytes) / 2);
    this.#grant = { bytes: grantBytes, untilMs: nowMs + GRANT_MS };
    const fits = leftBytes >= MARGINS[origin] * this.marginBytes;
    this.#pressed ||= !fits;
    return fits;
  }

  /** Like `fits`, but throws `store_full`. */
  admit(rowBytes: number, origin: Origin): void {
    if (!this.fits(rowBytes, origin)) throw this.fullError();
  }

  fullError(): StowlineError {
    const limit = this.maxBytes > 0 ? `storage.max_bytes is ${formatSize(this.maxBytes)}` : "the disk has no more room";
    return new StowlineError(
      "store_full",
      `The store is full (${limit}). It accepts again once messages have left; try later, or give it more space.`,
    );
  }

  /** True once peers are turned away, or a message of ordinary size would be. */
  isNearlyFull(): boolean {
    return this.#headroomBytes() < MARGINS.peer * this.marginBytes + 16 * KIB;
  }

  /** True if something was turned away since the last call. */
  takePressure(): boolean {
    const pressed = this.#pressed;
    this.#pressed = false;
    return pressed;
  }

  /** After the disk refused a commit. True if that freed anything. */
  giveUpReserve(): boolean {
    this.#grant.bytes = 0;
    this.#pressed = true;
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

  /** Between transactions: returns free pages to the file system, a step at a time. True if there is more to do. */
  tidy(urgent: boolean): boolean {
    const freePages = this.connection.pragma("freelist_count");
    const worthIt = freePages > (urgent ? 0 : 64);
    if (worthIt) this.connection.all(vacuumStep);
    if (freePages > VACUUM_STEP_PAGES) return true;
    const usage = this.usage();
    // A WAL of its usual size stays: syncing over old bytes is quicker than growing a file.
    if (worthIt || usage.walBytes > (urgent ? 0 : 2 * this.#walPages * PAGE_BYTES)) this.checkpoint();
    this.#sizeWal(usage);
    return false;
  }

  checkpoint(): void {
    this.connection.pragma("wal_checkpoint(TRUNCATE)");
  }

  keepReserve(): void {
    if (statIfPresent(this.paths.reserve) || this.usage().freeBytes < 2 * this.#reserveBytes) return;
    createFile(this.paths.reserve, new Uint8Array(this.#reserveBytes), 0o600);
  }

  #headroomBytes(): number {
    const usage = this.usage();
    const reusableBytes = this.connection.pragma("freelist_count") * PAGE_BYTES;
    const walLimitBytes = this.#walPages * PAGE_BYTES;
    const reserveBytes = this.#reserveBytes;
    // The database has yet to grow by what is only in the WAL, and the WAL may grow to its limit.
    const owedBytes = Math.max(0, usage.databaseBytes - Deno.statSync(this.paths.database).size) +
      Math.max(0, walLimitBytes - usage.walBytes);
    const onDisk = usage.freeBytes - owedBytes - reserveBytes + reusableBytes;
    if (this.maxBytes === 0) return onDisk;
    const usedBytes = usage.databaseBytes - reusableBytes + usage.spoolBytes + 2 * walLimitBytes + reserveBytes;
    return Math.min(onDisk, this.maxBytes - usedBytes);
  }

  /** The WAL may take a sixteenth of a small quota or a small disk. */
  #sizeWal(usage: DiskUsage): void {
    const roomBytes = Math.min(this.maxBytes || Infinity, usage.freeBytes + usage.walBytes + usage.databaseBytes);
    this.#walPages = Math.max(16, Math.min(MAX_WAL_PAGES, Math.floor(roomBytes / 16 / PAGE_BYTES)));
    const limitBytes = this.#walPages === MAX_WAL_PAGES ? 64 * MIB : this.#walPages * PAGE_BYTES;
    this.connection.exec(`PRAGMA wal_autocheckpoint = ${this.#walPages}; PRAGMA journal_size_limit = ${limitBytes}`);
  }
}
