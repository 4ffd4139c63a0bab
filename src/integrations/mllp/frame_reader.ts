import { noteBuffered } from "../../base/bytes/garbage.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { ByteStream } from "./byte_stream.ts";
import { type FrameBudget, SMALL_FRAME_BYTES } from "./frame_budget.ts";
import { Deframer, type FramingLoss, type MllpFrame } from "./framing.ts";

/** The bounds of a `FrameReader`, and whom it tells. */
export interface FrameReaderOptions {
  readonly clock: Clock;
  readonly maxBytes: number;
  /** How long a sender may stay silent inside a large frame, which holds memory that others wait for. */
  readonly timeoutMs: number;
  readonly budget: FrameBudget;
  onLoss?(loss: FramingLoss): void;
  onBytes?(): void;
}

/** A connection's bytes as frames. */
export class MllpFrameReader {
  readonly #deframer: Deframer;
  /** A read that has outlasted the call that began it. */
  #reading: Promise<Uint8Array | undefined> | undefined;
  #hasEnded = false;
  #isClosed = false;

  constructor(private readonly stream: ByteStream, private readonly options: FrameReaderOptions) {
    this.#deframer = new Deframer(options.maxBytes, options.onLoss);
  }

  /** All the frames that have come, or none at the end. Their memory counts as taken until the next call. */
  async read(): Promise<MllpFrame[]> {
    this.options.budget.release(this);
    let frames: MllpFrame[] = [];
    while (frames.length === 0 && !this.#hasEnded) frames = await this.#readOnce();
    return frames;
  }

  /** Closes the connection, and gives its memory back. */
  close(): void {
    this.#isClosed = true;
    this.stream.close();
    this.options.budget.release(this);
  }

  async #readOnce(): Promise<MllpFrame[]> {
    const { budget, clock, timeoutMs, onBytes } = this.options;
    const { heldBytes, quietMs } = this.#deframer;
    if (this.#isClosed) return this.#end();
    // A frame that has proved too large is no longer held.
    if (heldBytes <= SMALL_FRAME_BYTES) budget.release(this);
    this.#reading ??= this.stream.read(await budget.reserve(this, heldBytes));
    if (quietMs !== undefined && !await settlesWithin(this.#reading, quietMs, clock)) return this.#deframer.flush();
    const cancel = heldBytes > SMALL_FRAME_BYTES ? clock.after(timeoutMs, () => this.stream.close()) : undefined;
    const packet = await this.#reading;
    cancel?.();
    this.#reading = undefined;
    if (!packet) return this.#end();
    onBytes?.();
    noteBuffered(packet.length);
    return this.#deframer.push(packet);
  }

  #end(): MllpFrame[] {
    this.#hasEnded = true;
    return this.#deframer.end();
  }
}

/** Whether the promise resolves in time. Input that has already arrived counts, however busy this process was. */
export function settlesWithin(promise: Promise<unknown>, waitMs: number, clock: Clock): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.after(waitMs, () => clock.soon(() => resolve(false)));
    promise.then(() => {
      cancel();
      resolve(true);
    });
  });
}
