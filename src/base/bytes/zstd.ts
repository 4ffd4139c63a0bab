// The runtime's one-call functions build a stream and a zstd context for each frame, which takes as long as compressing
// 30 kB. So one context of each kind is kept, and driven as those functions drive theirs.
import { constants, createZstdCompress, createZstdDecompress } from "node:zlib";
import { concat, KIB } from "./bytes.ts";
import { pooled } from "./pool.ts";

const QUICK = { params: { [constants.ZSTD_c_compressionLevel]: 1 } };
// A whole batch of the tunnel, so that it is copied once.
const SCRATCH_BYTES = 320 * KIB;

/** What a zstd stream of `node:zlib` works with. */
interface Engine {
  /** After a write: the room left in the output, and the input that is left. */
  readonly _writeState: Uint32Array;
  readonly _handle: {
    onerror(message: string): void;
    reset(): void;
    writeSync(flush: number, ...inputAndOutput: [Uint8Array, number, number, Uint8Array, number, number]): void;
  };
}

let scratch: Uint8Array | undefined;
let compressor: Engine | undefined;
let decompressor: Engine | undefined;

/** One zstd frame, made for speed. It is for short-lived use, as the bytes of `pooled` are. */
export function compress(bytes: Uint8Array): Uint8Array {
  return pump(compressor ??= createZstdCompress(QUICK) as unknown as Engine, bytes, Infinity);
}

/** Throws if the frame is damaged or empty, or holds more than `maxBytes`. */
export function decompress(compressed: Uint8Array, maxBytes: number): Uint8Array {
  return pump(decompressor ??= createZstdDecompress() as unknown as Engine, compressed, maxBytes);
}

function pump(engine: Engine, input: Uint8Array, maxBytes: number): Uint8Array {
  const output = scratch ??= new Uint8Array(SCRATCH_BYTES);
  const parts: Uint8Array[] = [];
  let failure: string | undefined;
  // A frame that failed or was cut short has left it in the middle.
  engine._handle.reset();
  engine._handle.onerror = (message) => failure = message;
  for (let left = input.length, total = 0;;) {
    engine._handle.writeSync(constants.ZSTD_e_end, input, input.length - left, left, output, 0, output.length);
    const length = output.length - engine._writeState[0]!;
    left = engine._writeState[1]!;
    total += length;
    if (failure !== undefined) throw new Error(failure);
    if (total > maxBytes) throw new Error("It holds too much.");
    // The runtime gives no bytes, and no error, for a block that is cut short.
    if (total === 0) throw new Error("It is cut short.");
    parts.push(pooled(length));
    parts.at(-1)!.set(output.subarray(0, length));
    if (length < output.length) return concat(parts);
  }
}
