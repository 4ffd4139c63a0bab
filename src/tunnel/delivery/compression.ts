import { KIB } from "../../base/bytes/bytes.ts";
import { discard } from "../../base/bytes/pool.ts";
import type { Clock } from "../../base/time/clock.ts";
import { packedFrame } from "../wire/bulk_frames.ts";
import { Packer, SMALL_FRAME_BYTES } from "../wire/packing.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { RoundTrip } from "./round_trip.ts";

// Packing a small frame takes about a hundredth of this.
const RAPID_MS = 10;
// From this size on, a packed frame names its first message, which costs it little.
const NAMED_BYTES = 32 * KIB;

/** An encoded envelope with messages of one channel, or with part of one. */
export interface MessageFrame {
  readonly channel: string;
  readonly firstId: string;
  readonly bytes: Uint8Array;
}

/** What decides whether a frame is packed. */
export interface CompressionOptions {
  readonly clock: Clock;
  readonly roundTrip: RoundTrip;
  readonly rate: RateLimit;
  compresses?(channel: string): boolean;
}

/** Packs the frames of one stream where that pays. */
export class Compression {
  readonly #packer = new Packer();
  #lastFrameMs = -Infinity;

  constructor(private readonly options: CompressionOptions) {}

  /** The frame to send in place of this one, if there is one. This one is then used up. */
  pack({ channel, firstId, bytes }: MessageFrame): Uint8Array | undefined {
    const { clock, roundTrip, rate, compresses } = this.options;
    if (!compresses?.(channel)) return undefined;
    const nowMs = clock.monotonicMs();
    const isRapid = nowMs - this.#lastFrameMs < RAPID_MS;
    this.#lastFrameMs = nowMs;
    // Then the processor is the limit, and not the link.
    if (bytes.length <= SMALL_FRAME_BYTES && isRapid && roundTrip.isNear && !rate.isCapped) return undefined;
    const value = this.#packer.pack(channel, bytes);
    if (!value) return undefined;
    const packed = packedFrame(bytes.length >= NAMED_BYTES ? firstId : "", value);
    discard(bytes);
    if (value.zstd) discard(value.zstd);
    return packed;
  }
}
