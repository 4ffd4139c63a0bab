import { KIB, MIB } from "../../base/bytes/bytes.ts";
import type { RoundTrip } from "./round_trip.ts";

/** How many messages may be in flight, unless the config says. */
export const DEFAULT_WINDOW = 4096;
/** The same, on a link with a long round trip. */
export const DISTANT_WINDOW = 16_384;

const MIN_BYTES = 16 * KIB;
const FIRST_BYTES = 128 * KIB;
const MAX_BYTES = 4 * MIB;
// Where each round trip is dear, a window may be larger.
const DISTANT_MAX_BYTES = 16 * MIB;
// In one round trip.
const MAX_GROWTH = 8;
const AMPLE = { count: 128, bytes: 48 * KIB };
const SHORT_QUEUE_MS = 250;
const LONG_QUEUE_MS = 1000;

/**
 * How much may be unanswered. It grows while answers come promptly and shrinks when they queue, so that a fast link is
 * kept full, and on a slow one an alarm does not wait behind minutes of readings.
 */
export class Window {
  bytes = 0;
  count = 0;
  #limitBytes = FIRST_BYTES;
  #mostUsedBytes = 0;
  #fastestMs = Infinity;

  /** `distantCount` replaces `nearCount` on a distant link. */
  constructor(
    private readonly roundTrip: RoundTrip,
    private readonly nearCount = Infinity,
    private readonly distantCount = nearCount,
  ) {}

  get maxCount(): number {
    return this.roundTrip.isDistant ? this.distantCount : this.nearCount;
  }

  get maxBytes(): number {
    return this.roundTrip.isDistant ? DISTANT_MAX_BYTES : MAX_BYTES;
  }

  get limitBytes(): number {
    return this.#limitBytes;
  }

  get freeBytes(): number {
    return this.#limitBytes - this.bytes;
  }

  get freeCount(): number {
    return this.maxCount - this.count;
  }

  /** The most that one chunk should take. A window that has shrunk is on a slow link, where a full chunk takes seconds. */
  get chunkBytes(): number {
    return this.#limitBytes < FIRST_BYTES ? MIN_BYTES / 2 : Infinity;
  }

  get hasRoom(): boolean {
    return this.freeBytes > 0 && this.freeCount > 0;
  }

  /** True if there is enough that a batch need not be scraps, each of which would cost a frame and a commit. */
  get hasAmpleRoom(): boolean {
    return this.freeBytes >= Math.min(AMPLE.bytes, this.#limitBytes / 2) &&
      this.freeCount >= Math.min(AMPLE.count, this.maxCount / 2);
  }

  /** A channel with nothing in flight may borrow beyond the limit, until this is true. */
  get overdrawn(): boolean {
    return this.bytes >= this.maxBytes + MAX_BYTES || this.count >= 2 * this.maxCount;
  }

  take(bytes: number, count = 1): void {
    this.bytes += bytes;
    this.count += count;
    this.#mostUsedBytes = Math.max(this.#mostUsedBytes, this.bytes);
  }

  /** Frees room. What was never answered has no round trip's time. */
  give(bytes: number, roundTripMs?: number, count = 1): void {
    this.bytes -= bytes;
    this.count -= count;
    if (roundTripMs === undefined) return;
    this.roundTrip.atMost(roundTripMs);
    this.#fastestMs = Math.min(this.#fastestMs, roundTripMs);
    const queuedMs = roundTripMs - this.#fastestMs;
    if (queuedMs < SHORT_QUEUE_MS) this.#grow(bytes, roundTripMs);
    else if (queuedMs > LONG_QUEUE_MS) this.#limitBytes = Math.max(MIN_BYTES, this.#limitBytes - bytes / 2);
  }

  #grow(answeredBytes: number, roundTripMs: number): void {
    // The less the answer was later than a heartbeat's, the more bandwidth is left.
    const spare = this.roundTrip.isDistant
      ? 2 * SHORT_QUEUE_MS / (roundTripMs - this.roundTrip.fastestMs) - 1
      : SHORT_QUEUE_MS / roundTripMs - 1;
    const grown = this.#limitBytes + answeredBytes * Math.max(1, Math.min(MAX_GROWTH - 1, spare));
    // A trickle that is answered promptly says nothing about what the link can carry.
    const proven = Math.max(FIRST_BYTES, MAX_GROWTH * this.#mostUsedBytes);
    this.#limitBytes = Math.min(grown, proven, this.maxBytes);
  }
}
