import { KIB } from "../../base/bytes/bytes.ts";
import type { Clock } from "../../base/time/clock.ts";

// What may be saved up and sent at once.
const BURST_MS = 100;
// A frame takes this long at the cap, so that another channel's frame soon gets its turn.
const FRAME_MS = 250;
const MIN_FRAME_BYTES = 256;
// A changed cap is noticed this soon.
const MAX_SLEEP_MS = 250;
// For whoever has just had a turn to read and send its frame.
const TURN_MS = 2;
const MIN_WHOLE_BYTES = KIB;

/**
 * A cap on bytes a second. Every frame is charged, but only frames with messages wait for a turn, so heartbeats and ACKs
 * are never held up. Turns are given in the order in which they were asked for.
 */
export class RateLimit {
  readonly #waiting: (() => void)[] = [];
  #creditBytes = 0;
  #creditedMs: number;

  /** `ownRate` is asked each time, and gives 0 for no cap. What passes here also passes `parent`. */
  constructor(
    private readonly clock: Clock,
    private readonly ownRate: () => number,
    private readonly parent?: RateLimit,
  ) {
    this.#creditedMs = clock.monotonicMs();
  }

  /** The lowest cap that applies, or Infinity. */
  get bytesPerSecond(): number {
    return Math.min(this.ownRate() || Infinity, this.parent?.bytesPerSecond ?? Infinity);
  }

  get isCapped(): boolean {
    return this.bytesPerSecond < Infinity;
  }

  /** How much one batch or chunk should hold. */
  get frameBytes(): number {
    return Math.max(MIN_FRAME_BYTES, Math.floor(this.bytesPerSecond * FRAME_MS / 1000));
  }

  /** A larger message would hold the link for more than a second, and so should go in chunks. */
  get wholeBytes(): number {
    return Math.max(MIN_WHOLE_BYTES, this.bytesPerSecond);
  }

  /** Counts bytes that have been sent. */
  charge(bytes: number): void {
    if (this.ownRate()) this.#creditBytes = this.#credit() - bytes;
    this.parent?.charge(bytes);
  }

  /** Resolves when one frame may be sent. */
  async turn(): Promise<void> {
    if (this.#waiting.length > 0 || this.#credit() < 0) {
      await new Promise<void>((resolve) => {
        this.#waiting.push(resolve);
        if (this.#waiting.length === 1) this.#serveLater();
      });
    }
    await this.parent?.turn();
  }

  #serveLater(): void {
    const owedMs = -this.#credit() / (this.ownRate() || Infinity) * 1000;
    this.clock.after(Math.min(MAX_SLEEP_MS, Math.max(TURN_MS, owedMs)), () => {
      if (this.#credit() >= 0) this.#waiting.shift()!();
      if (this.#waiting.length > 0) this.#serveLater();
    });
  }

  /** Below zero while more has been sent than the cap allows so far. */
  #credit(): number {
    const nowMs = this.clock.monotonicMs();
    const bytesPerMs = this.ownRate() / 1000;
    const earned = this.#creditBytes + (nowMs - this.#creditedMs) * bytesPerMs;
    this.#creditBytes = bytesPerMs === 0 ? 0 : Math.min(BURST_MS * bytesPerMs, earned);
    this.#creditedMs = nowMs;
    return this.#creditBytes;
  }
}
