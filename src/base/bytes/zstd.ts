import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { noteBuffered } from "./garbage.ts";

const QUICK = { params: { [constants.ZSTD_c_compressionLevel]: 1 } };

/** One zstd frame, made for speed. */
export function compress(bytes: Uint8Array): Uint8Array {
  const compressed = zstdCompressSync(bytes, QUICK);
  noteBuffered(constants.Z_DEFAULT_CHUNK + 2 * compressed.length);
  return compressed;
}

/** Throws if the frame is damaged or empty, or holds more than `maxBytes`. */
export function decompress(compressed: Uint8Array, maxBytes: number): Uint8Array {
  const bytes = zstdDecompressSync(compressed, { maxOutputLength: maxBytes });
  // The runtime gives no bytes, and no error, for a block that is cut short.
  if (bytes.length === 0) throw new Error("It is cut short.");
  noteBuffered(2 * bytes.length);
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
}
