import { KIB, MIB } from "../../base/bytes/bytes.ts";

const MIN_BYTES = 16 * KIB;
const FIRST_BYTES = 128 * KIB;
const MAX_BYTES = 4 * MIB;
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
  #fastestMs = Infinity;

  constructor(private readonly maxCount: number) {}

  get limitBytes(): number {
    return this.#limitBytes;
  }

  get freeBytes(): number {
    return this.#limitBytes - this.bytes;
  }

  get freeCount(): number {
    return this.maxCount - this.count;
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
    return this.bytes >= 2 * MAX_BYTES || this.count >= 2 * this.maxCount;
  }

  take(bytes: number, count = 1): void {
    this.bytes += bytes;
    this.count += count;
  }

  /** Frees room. What was never answered has no round trip's time. */
  give(bytes: number, roundTripMs?: number, count = 1): void {
    this.bytes -= bytes;
    this.count -= count;
    if (roundTripMs === undefined) return;
    this.#fastestMs = Math.min(this.#fastestMs, roundTripMs);
    const queuedMs = roundTripMs - this.#fastestMs;
    if (queuedMs < SHORT_QUEUE_MS) this.#limitBytes = Math.min(MAX_BYTES, this.#limitBytes + bytes);
    else if (queuedMs > LONG_QUEUE_MS) this.#limitBytes = Math.max(MIN_BYTES, this.#limitBytes - bytes / 2);
  }
}
