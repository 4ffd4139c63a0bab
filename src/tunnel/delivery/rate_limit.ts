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

/** What a turn is for: a sender's batches, or one chunk of a large message. */
export type TurnKind = "batches" | "chunk";

/**
 * A cap on bytes a second. Every frame is charged, but only frames with messages wait for a turn, so heartbeats and ACKs
 * are never held up. Batches and chunks take turns, so that a small message waits for one chunk however many large
 * messages are under way. Within a kind, turns are given in the order in which they were asked for.
 */
export class RateLimit {
  readonly #waiting: Record<TurnKind, (() => void)[]> = { batches: [], chunk: [] };
  #lastServed: TurnKind = "chunk";
  #creditBytes = 0;
  #creditedMs: number;
  #creditedBytesPerMs = 0;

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
  async turn(kind: TurnKind = "batches"): Promise<void> {
    if (this.#waitingCount > 0 || this.#credit() < 0) {
      await new Promise<void>((resolve) => {
        this.#waiting[kind].push(resolve);
        if (this.#waitingCount === 1) this.#serveLater();
      });
    }
    await this.parent?.turn(kind);
  }

  get #waitingCount(): number {
    return this.#waiting.batches.length + this.#waiting.chunk.length;
  }

  #serveLater(): void {
    const owedMs = -this.#credit() / (this.ownRate() || Infinity) * 1000;
    this.clock.after(Math.min(MAX_SLEEP_MS, Math.max(TURN_MS, owedMs)), () => {
      if (this.#credit() >= 0) this.#serveNext();
      if (this.#waitingCount > 0) this.#serveLater();
    });
  }

  #serveNext(): void {
    const other = this.#lastServed === "chunk" ? "batches" : "chunk";
    if (this.#waiting[other].length > 0) this.#lastServed = other;
    this.#waiting[this.#lastServed].shift()!();
  }

  /** Below zero while more has been sent than the cap allows so far. */
  #credit(): number {
    const nowMs = this.clock.monotonicMs();
    const bytesPerMs = this.ownRate() / 1000;
    // What was sent under a higher cap is owed for the time that it took there, or it would block the link for long.
    if (bytesPerMs < this.#creditedBytesPerMs) this.#creditBytes *= bytesPerMs / this.#creditedBytesPerMs;
    this.#creditedBytesPerMs = bytesPerMs;
    const earned = this.#creditBytes + (nowMs - this.#creditedMs) * bytesPerMs;
    this.#creditBytes = bytesPerMs === 0 ? 0 : Math.min(BURST_MS * bytesPerMs, earned);
    this.#creditedMs = nowMs;
    return this.#creditBytes;
  }
}
