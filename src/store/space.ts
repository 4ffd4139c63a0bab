import { KIB, MIB } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { formatSize } from "../base/text/units.ts";
import type { Clock } from "../base/time/clock.ts";
import type { Transaction } from "./sql.ts";

const MAX_MARGIN_BYTES = 4 * MIB;
// Measuring costs system calls, so one measurement serves for this long and this much.
const GRANT_MS = 1000;
const MAX_GRANT_BYTES = 4 * MIB;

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
 * Decides whether new data fits, early enough that there is always room to delete. For a disk that another
 * program fills, a reserve is given up.
 */
export abstract class Space {
  /** The quota or the size of the disk, whichever is less. */
  readonly capacityBytes: number;
  readonly marginBytes: number;
  /** What each kind of record about finished work may keep in a full store. */
  readonly bookkeepingShareBytes: number;
  /** Removes data that matters less than messages, until `fits` or `lackingBytes` are freed. False if it cannot. */
  giveWay: (tx: Transaction, lackingBytes: number, fits: () => boolean) => boolean = () => false;
  #grant = { bytes: 0, untilMs: 0 };
  #pressed = false;

  constructor(readonly maxBytes: number, diskBytes: number, protected readonly clock: Clock) {
    this.capacityBytes = Math.min(maxBytes || Infinity, diskBytes);
    this.marginBytes = Math.min(MAX_MARGIN_BYTES, this.capacityBytes / 12);
    this.bookkeepingShareBytes = this.capacityBytes / 8;
  }

  abstract usage(): DiskUsage;

  /** What the store's rows and files take, without its free pages and its WAL. */
  abstract dataBytes(usage?: DiskUsage): number;

  /** Whether this much more fits. Call it inside the transaction that will add it. */
  fits(bytes: number, user: RoomUser, holdings?: () => LaneHoldings): boolean {
    const nowMs = this.clock.monotonicMs();
    if (bytes <= this.#grant.bytes && nowMs < this.#grant.untilMs) {
      this.#grant.bytes -= bytes;
      return true;
    }
    const usage = this.usage();
    const leftBytes = this.headroomBytes(usage) - bytes;
    const spareBytes = leftBytes === Infinity ? Infinity : leftBytes - this.#mostToLeave(usage);
    this.#grant = { bytes: Math.min(MAX_GRANT_BYTES, spareBytes / 2), untilMs: nowMs + GRANT_MS };
    const fits = spareBytes >= 0 || leftBytes >= this.#bytesToLeave(bytes, user, holdings?.());
    this.#pressed ||= !fits;
    return fits;
  }

  /** Like `fits`, once what can give way has done so. */
  makeFit(tx: Transaction, bytes: number, user: RoomUser, holdings?: () => LaneHoldings): boolean {
    if (this.fits(bytes, user, holdings)) return true;
    const lackingBytes = bytes + this.#bytesToLeave(bytes, user, holdings?.()) - this.headroomBytes(this.usage());
    return this.giveWay(tx, lackingBytes, () => this.fits(bytes, user, holdings));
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
    const emptyBytes = this.maxBytes - this.overheadBytes();
    const freedBytes = this.quotaLeftBytes(usage) + usage.spoolBytes + diskBytesOfRows(heldBytes);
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

  /** True once a busy lane is turned away, or a message of ordinary size would be, after `moreBytes` have come. */
  isNearlyFull(moreBytes = 0): boolean {
    const usage = this.usage();
    return this.headroomBytes(usage) < this.#mostToLeave(usage) + 16 * KIB + moreBytes;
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
    return this.freeReserve();
  }

  /** Gives the reserve its proper size again once there is room for it. */
  abstract keepReserve(): void;

  /** Between transactions: returns free pages to the file system, a step at a time. True if there is more to do. */
  abstract tidy(urgent: boolean): boolean;

  /** Moves the WAL into the database, and empties it. */
  abstract checkpoint(): void;

  protected abstract freeReserve(): boolean;

  /** What the disk and the quota leave for new data. */
  protected abstract headroomBytes(usage: DiskUsage): number;

  /** The part of a quota that is set aside for the WAL and the reserve. */
  protected abstract overheadBytes(): number;

  protected quotaLeftBytes(usage: DiskUsage): number {
    return this.maxBytes - this.overheadBytes() - this.dataBytes(usage);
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
}

function leftForOthers(heldBytes: number): number {
  return Math.min(LEFT_FOR_OTHERS.maxBytes, LEFT_FOR_OTHERS.share * heldBytes);
}
