import type { Clock } from "../../base/time/clock.ts";
import type { LargePayload } from "../../base/message/delivery.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { Window } from "./window.ts";

interface SentChunk {
  readonly end: number;
  readonly bytes: number;
  readonly sentMs: number;
}

/** Sends one large payload in chunks, from wherever the receiver says it has got to. */
export class Upload {
  readonly #unconfirmed: SentChunk[] = [];
  #startOffset: number | undefined;
  #confirmedBytes = 0;
  #stopped = false;
  #wake: () => void = () => {};

  /** Uploads share `window` with each other, and not with small messages, which they must not hold up. */
  constructor(
    private readonly payload: LargePayload,
    private readonly window: Window,
    private readonly clock: Clock,
    private readonly rate: RateLimit,
  ) {}

  /** What the receiver does not have yet. */
  get bytesLeft(): number {
    return this.payload.size - this.#confirmedBytes;
  }

  /** Resolves when every chunk is sent, or after `stop`. Rejects if the payload cannot be read. */
  async run(sendChunk: (offset: number, data: Uint8Array) => void): Promise<void> {
    await this.#until(() => this.#startOffset !== undefined);
    if (this.#stopped) return;
    let offset = this.#startOffset!;
    for await (let rest of this.payload.read(offset)) {
      while (rest.length > 0) {
        await this.#until(() => this.window.hasRoom || this.#unconfirmed.length === 0);
        if (this.rate.isCapped) await this.rate.turn("chunk");
        if (this.#stopped) return;
        // Cut only now, since the cap may have changed during the wait.
        const data = rest.subarray(0, Math.min(this.rate.frameBytes, this.window.chunkBytes));
        rest = rest.subarray(data.length);
        this.window.take(data.length);
        this.#unconfirmed.push({ end: offset + data.length, bytes: data.length, sentMs: this.clock.monotonicMs() });
        sendChunk(offset, data);
        offset += data.length;
      }
    }
  }

  progress(offset: number): void {
    this.#startOffset ??= offset;
    this.#confirmedBytes = Math.min(offset, this.payload.size);
    while (this.#unconfirmed[0] && this.#unconfirmed[0].end <= offset) {
      const { bytes, sentMs } = this.#unconfirmed.shift()!;
      this.window.give(bytes, this.clock.monotonicMs() - sentMs);
    }
    this.#wake();
  }

  stop(): void {
    this.#stopped = true;
    for (const { bytes } of this.#unconfirmed.splice(0)) this.window.give(bytes);
    this.#wake();
  }

  async #until(condition: () => boolean): Promise<void> {
    while (!this.#stopped && !condition()) await new Promise<void>((resolve) => this.#wake = resolve);
  }
}
