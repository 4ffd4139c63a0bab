import { statfsSync } from "node:fs";
import { KIB, MIB } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import type { Log } from "../base/log.ts";
import { formatSize } from "../base/text/units.ts";
import type { Clock } from "../base/time/clock.ts";
import type { Connection } from "./connection.ts";
import type { StorePaths } from "./paths.ts";
import { sql } from "./sql.ts";

// A checkpoint holds the event loop, and one of 40 MB did so for over 100 ms.
const WAL_BYTES = { min: 64 * KIB, max: 4000 * KIB };
const MAX_RESERVE_BYTES = 4 * MIB;
const MAX_MARGIN_BYTES = 4 * MIB;
const VACUUM_STEP_PAGES = 2048;
// Measuring costs system calls, so one measurement serves for this long and this much.
const GRANT_MS = 1000;
const MAX_GRANT_BYTES = 4 * MIB;

const sumSpool = sql("SELECT coalesce(sum(reserved_bytes), 0) AS bytes FROM spool_files", [], { bytes: "int" });

// It frees one page for each row that is read from it.
const vacuumStep = sql(`PRAGMA incremental_vacuum(${VACUUM_STEP_PAGES})`, []);

/** What the store takes of its disk, and what is left. */
export interface DiskUsage {
  readonly databaseBytes: number;
  readonly walBytes: number;
  readonly spoolBytes: number;
  readonly freeBytes: number;
  /** 0 when there is no quota. */
  readonly maxBytes: number;
}

/** Who wants room: a peer, a local program, an own channel, or a peer whose messages would go to an inbox that is nearly empty. */
export type RoomUser = "peer" | "local" | "own" | "empty_inbox";

/** What a lane holds before it gets more, and all the lanes of its peer together. */
export interface LaneHoldings {
  readonly laneBytes: number;
  readonly peerBytes: number;
}

/**
 * How many margins must stay free. Peers are turned away first, so that a full inbox does not stop a node sending. Lanes
 * that hold little come next to last, so that no backlog can keep an alarm out. An inbox that is nearly empty gets the
 * last of the room, or two nodes whose outboxes are full would wait for each other for ever.
 */
const MARGINS = { peer: 2, local: 1, quiet_lane: 0.5, quiet_peer: 0.25, own: 0.125, empty_inbox: 0 } as const;
// A lane or a peer is quiet while it holds less than this part of a margin.
const QUIET = 1 / 8;
// A busy peer also leaves free this part of what it holds, for the large messages of the others.
const LEFT_FOR_OTHERS = { share: 1 / 16, maxBytes: 256 * MIB };

/** The disk that rows of this size need: a row is in the WAL and in the database at once. */
export function diskBytesOfRows(rowBytes: number): number {
  return 2 * rowBytes;
}

/**
 * Decides whether new data fits, early enough that there is always room to delete: removing a row needs space in the
 * WAL. For a disk that another program fills, a reserve file is given up.
 */
export class Space {
  readonly marginBytes: number;
  /** What each kind of record about finished work may keep in a full store. */
  readonly bookkeepingShareBytes: number;
  readonly #reserveBytes: number;
  readonly #pageBytes: number;
  #walLimitBytes = WAL_BYTES.max;
  #grant = { bytes: 0, untilMs: 0 };
  #pressed = false;

  constructor(
    private readonly connection: Connection,
    private readonly paths: StorePaths,
    readonly maxBytes: number,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.#pageBytes = connection.pragma("page_size");
    const { blocks, bsize } = statfsSync(paths.dir);
    const capacityBytes = Math.min(maxBytes || Infinity, blocks * bsize);
    this.marginBytes = Math.min(MAX_MARGIN_BYTES, capacityBytes / 12);
    this.bookkeepingShareBytes = capacityBytes / 8;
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

  /** What the store's rows and files take, without its free pages and its WAL. */
  dataBytes({ databaseBytes, spoolBytes }: DiskUsage = this.usage()): number {
    return databaseBytes - this.#reusableBytes() + spoolBytes;
  }

  /** Whether this much more fits. Call it inside the transaction that will add it. */
  fits(bytes: number, user: RoomUser, holdings?: () => LaneHoldings): boolean {
    const nowMs = this.clock.monotonicMs();
    if (bytes <= this.#grant.bytes && nowMs < this.#grant.untilMs) {
      this.#grant.bytes -= bytes;
      return true;
    }
    const usage = this.usage();
    const leftBytes = this.#headroomBytes(usage) - bytes;
    const spareBytes = leftBytes - this.#mostToLeave(usage);
    this.#grant = { bytes: Math.min(MAX_GRANT_BYTES, spareBytes / 2), untilMs: nowMs + GRANT_MS };
    const fits = spareBytes >= 0 || leftBytes >= this.#bytesToLeave(bytes, user, holdings?.());
    this.#pressed ||= !fits;
    return fits;
  }

  /** Throws `store_full` unless rows of this size fit. */
  admit(rowBytes: number, user: RoomUser): void {
    if (!this.fits(diskBytesOfRows(rowBytes), user)) throw this.fullError();
  }

  /**
   * Says so if this much would not fit the quota even once the messages that take `heldBytes` have left. A full disk is
   * never given as the reason, since another program may free it, and neither is a store that other data has filled.
   */
  whyNeverFits(bytes: number, user: RoomUser, heldBytes: number): string | undefined {
    if (this.maxBytes === 0 || bytes < this.maxBytes / 4) return undefined;
    const usage = this.usage();
    const emptyBytes = this.maxBytes - this.#overheadBytes();
    const freedBytes = this.#quotaLeftBytes(usage) + usage.spoolBytes + diskBytesOfRows(heldBytes);
    const mostBytes = Math.min(emptyBytes, freedBytes) - MARGINS[user] * this.marginBytes;
    if (bytes <= mostBytes) return undefined;
    return `It needs ${formatSize(bytes)} of room, and can never fit: storage.max_bytes is ${
      formatSize(this.maxBytes)
    }, ` +
      `which leaves at most ${formatSize(Math.max(0, Math.floor(mostBytes)))}. Raise that limit, or send less at once.`;
  }

  /** The refusal of a local program's data. */
  fullError(): StowlineError {
    const limit = this.maxBytes > 0 ? `storage.max_bytes is ${formatSize(this.maxBytes)}` : "the disk has no more room";
    return new StowlineError(
      "store_full",
      `The store is full (${limit}). It accepts again once messages have left; try later, or give it more space.`,
    );
  }

  /** True once a busy lane is turned away, or a message of ordinary size would be. */
  isNearlyFull(): boolean {
    const usage = this.usage();
    return this.#headroomBytes(usage) < this.#mostToLeave(usage) + 16 * KIB;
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
    const worthIt = freePages * this.#pageBytes > (urgent ? 0 : 256 * KIB);
    if (worthIt) this.connection.all(vacuumStep);
    if (freePages > VACUUM_STEP_PAGES) return true;
    const usage = this.usage();
    // A WAL of its usual size stays: syncing over old bytes is quicker than growing a file.
    if (worthIt || usage.walBytes > (urgent ? 0 : 2 * this.#walLimitBytes)) this.checkpoint();
    this.#sizeWal(usage);
    return false;
  }

  /** Moves the WAL into the database, and empties it. */
  checkpoint(): void {
    this.connection.pragma("wal_checkpoint(TRUNCATE)");
  }

  /** Gives the reserve file its proper size again once there is room for it. */
  keepReserve(): void {
    const isWhole = statIfPresent(this.paths.reserve)?.size === this.#reserveBytes;
    if (isWhole || this.usage().freeBytes < 2 * this.#reserveBytes) return;
    removeIfPresent(this.paths.reserve);
    createFile(this.paths.reserve, new Uint8Array(this.#reserveBytes), 0o600);
  }

  #bytesToLeave(bytes: number, user: RoomUser, holdings: LaneHoldings | undefined): number {
    const { marginBytes } = this;
    if (!holdings || user === "empty_inbox") return MARGINS[user] * marginBytes;
    const isQuiet = (heldBytes: number): boolean => heldBytes + bytes <= QUIET * marginBytes;
    if (isQuiet(holdings.peerBytes)) return MARGINS.quiet_peer * marginBytes;
    if (isQuiet(holdings.laneBytes)) return MARGINS.quiet_lane * marginBytes;
    const isIdle = holdings.laneBytes <= QUIET * marginBytes;
    return MARGINS[user] * marginBytes + (isIdle ? 0 : leftForOthers(holdings.peerBytes));
  }

  /** The most that `#bytesToLeave` can be. */
  #mostToLeave(usage: DiskUsage): number {
    return MARGINS.peer * this.marginBytes + leftForOthers(this.dataBytes(usage));
  }

  #headroomBytes(usage: DiskUsage): number {
    // The database has yet to grow by what is only in the WAL, and the WAL may grow to its limit.
    const owedBytes = Math.max(0, usage.databaseBytes - Deno.statSync(this.paths.database).size) +
      Math.max(0, this.#walLimitBytes - usage.walBytes);
    const onDisk = usage.freeBytes - owedBytes - this.#reserveBytes + this.#reusableBytes();
    return this.maxBytes === 0 ? onDisk : Math.min(onDisk, this.#quotaLeftBytes(usage));
  }

  #quotaLeftBytes(usage: DiskUsage): number {
    return this.maxBytes - this.#overheadBytes() - this.dataBytes(usage);
  }

  /** The part of a quota that is set aside for the WAL and the reserve. */
  #overheadBytes(): number {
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

function leftForOthers(heldBytes: number): number {
  return Math.min(LEFT_FOR_OTHERS.maxBytes, LEFT_FOR_OTHERS.share * heldBytes);
}
