// The feature "packed": compressed frames. A large frame is packed alone, with zstd. A small one gains little alone, so
// it is deflated against the last frames of its channel. The runtime's zlib cannot do that at once, and fflate can.
import { deflateSync, inflateSync } from "fflate/browser";
import { concat, KIB, MIB, NO_BYTES } from "../../base/bytes/bytes.ts";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import { compress, decompress } from "../../base/bytes/zstd.ts";
import type { Packed } from "./tunnel_pb.ts";

/** A frame up to this size is packed against its context. */
export const SMALL_FRAME_BYTES = 2 * KIB;
/** The most that a packed frame may hold. Every receiver takes a frame of this size. */
export const MAX_UNPACKED_BYTES = 4 * MIB;
/** About what the fields of `Packed` and its envelope take. */
export const WRAPPING_BYTES = 9;
const CONTEXTS = 16;
const HISTORY_BYTES = 2 * KIB;
const TURNS = 127;
const WORTHWHILE_RATIO = 0.95;
const MAX_SKIPPED_FRAMES = 64;
const DEFLATE_WORK_BYTES = 200 * KIB;

/** The fields of a `Packed`. */
export type PackedFields = Partial<Omit<Packed, "$typeName" | "$unknown">>;

/** The last small frames of one channel, which both ends keep alike. */
interface Context {
  history: Uint8Array;
  /** The `turn` of the next frame. */
  turn: number;
}

interface ChannelContext extends Context {
  readonly index: number;
  /** Large frames to send as they are before the next try, and how many that will be if it fails too. */
  skipsLeft: number;
  nextSkips: number;
}

/** Packs what one stream sends. A context holds the frames of one channel, and of no other. */
export class Packer {
  /** The least recently used comes first. */
  readonly #contexts = new Map<string, ChannelContext>();

  /** The packed form of a channel's frame, which must then be sent. Undefined if the frame should go as it is. */
  pack(channel: string, frame: Uint8Array): PackedFields | undefined {
    if (frame.length > MAX_UNPACKED_BYTES) return undefined;
    const context = this.#contextOf(channel);
    return frame.length <= SMALL_FRAME_BYTES ? packSmall(context, frame) : packLarge(context, frame);
  }

  #contextOf(channel: string): ChannelContext {
    const context = this.#contexts.get(channel) ??
      { index: this.#freeIndex(), history: NO_BYTES, turn: 0, skipsLeft: 0, nextSkips: 1 };
    this.#contexts.delete(channel);
    this.#contexts.set(channel, context);
    return context;
  }

  #freeIndex(): number {
    if (this.#contexts.size < CONTEXTS) return this.#contexts.size;
    const [channel, { index }] = this.#contexts.entries().next().value!;
    this.#contexts.delete(channel);
    return index;
  }
}

/** Unpacks what one stream receives. */
export class Unpacker {
  readonly #contexts: Context[] = [];

  /** The frame inside. Throws if it is damaged, out of turn, or larger than its bound. */
  unpack({ zstd, deflate, context: index, turn }: Packed): Uint8Array {
    if (zstd.length > 0) return decompress(zstd, MAX_UNPACKED_BYTES);
    if (index >= CONTEXTS || deflate.length > 2 * SMALL_FRAME_BYTES) throw new Error("It is beyond the bounds.");
    if (turn === 0) this.#contexts[index] = { history: NO_BYTES, turn };
    const context = this.#contexts[index];
    if (context?.turn !== turn) throw new Error("It is out of turn.");
    // What goes beyond `out` is dropped. Without it, fflate takes 128 KiB for each frame.
    const frame = inflateSync(deflate, { ...dictionaryOf(context), out: new Uint8Array(SMALL_FRAME_BYTES + 1) });
    if (frame.length === 0 || frame.length > SMALL_FRAME_BYTES) throw new Error("It is beyond the bounds.");
    remember(context, frame);
    return frame;
  }
}

function packSmall(context: ChannelContext, frame: Uint8Array): PackedFields | undefined {
  const { index, turn } = context;
  const deflate = deflateSync(frame, { level: 6, mem: 0, ...dictionaryOf(context) });
  noteBuffered(DEFLATE_WORK_BYTES);
  // The first frame goes packed even at a small loss, since the next ones gain by it.
  if (turn !== 0 && deflate.length + WRAPPING_BYTES >= frame.length) return undefined;
  remember(context, frame);
  return { context: index, turn, deflate };
}

function packLarge(context: ChannelContext, frame: Uint8Array): PackedFields | undefined {
  if (context.skipsLeft > 0) {
    context.skipsLeft--;
    return undefined;
  }
  const zstd = compress(frame);
  if (zstd.length < frame.length * WORTHWHILE_RATIO) {
    context.nextSkips = 1;
    return { zstd };
  }
  context.skipsLeft = context.nextSkips;
  context.nextSkips = Math.min(MAX_SKIPPED_FRAMES, 2 * context.nextSkips);
  return undefined;
}

function dictionaryOf({ history }: Context): { dictionary?: Uint8Array } {
  return history.length > 0 ? { dictionary: history } : {};
}

function remember(context: Context, frame: Uint8Array): void {
  context.history = concat([context.history, frame]).slice(-HISTORY_BYTES);
  context.turn = context.turn % TURNS + 1;
}
