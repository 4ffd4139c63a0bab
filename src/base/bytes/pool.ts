import { KIB } from "./bytes.ts";
import { noteBuffered } from "./garbage.ts";

const SLAB_BYTES = 64 * KIB;
/** A longer array has a buffer of its own. */
export const MAX_POOLED_BYTES = 8 * KIB;
// The cipher works a word at a time on aligned bytes.
const ALIGNMENT = 8;

const encoder = new TextEncoder();
let slab = new Uint8Array(0);
let used = 0;

/**
 * Zeroed bytes for short-lived use, cut from a shared buffer, since a buffer of its own costs more than sealing a small
 * message does. Its `buffer` holds other data: pass on only the array. The byte at `alignedAt` is aligned.
 */
export function pooled(length: number, alignedAt = 0): Uint8Array {
  const padding = -alignedAt & (ALIGNMENT - 1);
  if (length > MAX_POOLED_BYTES) {
    noteBuffered(length);
    return new Uint8Array(padding + length).subarray(padding);
  }
  if (used + padding + length > slab.length) {
    slab = new Uint8Array(SLAB_BYTES);
    used = 0;
  }
  const start = used + padding;
  used = (start + length + ALIGNMENT - 1) & -ALIGNMENT;
  return slab.subarray(start, start + length);
}

/**
 * Gives a large array's memory back now, and leaves the array empty. Left to V8, it would stay until a collection, and
 * until a full one if it had waited for a commit. Only for bytes that nothing will read again. A part of a larger buffer
 * is left as it is.
 */
export function discard({ buffer, byteOffset, length }: Uint8Array): void {
  const isWhole = byteOffset < ALIGNMENT && byteOffset + length === buffer.byteLength;
  if (length > MAX_POOLED_BYTES && isWhole) (buffer as ArrayBuffer).transfer(0);
}

/** The text's bytes in UTF-8, for short-lived use. They may share a buffer, as those of `pooled` do. */
export function pooledUtf8(text: string): Uint8Array {
  // Most text is ASCII, and takes a byte a character.
  const bytes = pooled(text.length);
  return encoder.encodeInto(text, bytes).read === text.length ? bytes : encoder.encode(text);
}
