// A list of ids of one epoch, in about a byte for each. An entry is a varint: four times its distance from the last
// sequence, plus 1 if a new stamp follows in four bytes, plus 2 if a varint of milliseconds since the last entry follows.
import { pooled } from "../bytes/pool.ts";

const NEW_STAMP = 1;
const LATER = 2;
const STAMP_BYTES = 4;
const MAX_ENTRY_BYTES = 8 + STAMP_BYTES + 8;

/** One id without its epoch. */
export interface IdEntry {
  readonly sequence: number;
  readonly stamp: number;
  /** How long after the list's first message this one was made. */
  readonly laterMs: number;
}

let scratch = new Uint8Array(0);

/**
 * Encodes entries whose sequences rise, and whose times do not fall. With `afterSequence`, the bytes continue a list
 * that ends in that sequence.
 */
export function packIds(entries: readonly IdEntry[], afterSequence = 0): Uint8Array {
  if (scratch.length < entries.length * MAX_ENTRY_BYTES) scratch = new Uint8Array(entries.length * MAX_ENTRY_BYTES);
  let length = 0;
  let last: IdEntry = { sequence: afterSequence, stamp: -1, laterMs: 0 };
  for (const entry of entries) {
    const flags = (entry.stamp === last.stamp ? 0 : NEW_STAMP) + (entry.laterMs > last.laterMs ? LATER : 0);
    length = writeNumber(length, 4 * (entry.sequence - last.sequence) + flags);
    if (flags & NEW_STAMP) {
      for (let shift = 24; shift >= 0; shift -= 8) scratch[length++] = entry.stamp >>> shift;
    }
    if (flags & LATER) length = writeNumber(length, entry.laterMs - last.laterMs);
    last = entry;
  }
  const packed = pooled(length);
  packed.set(scratch.subarray(0, length));
  return packed;
}

/** Decodes a list. Damaged bytes give wrong entries, and never an error. */
export function unpackIds(packed: Uint8Array): IdEntry[] {
  let offset = 0;
  const readNumber = (): number => {
    let value = 0;
    for (let scale = 1; offset < packed.length; scale *= 128) {
      const byte = packed[offset++]!;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) break;
    }
    return value;
  };
  const entries: IdEntry[] = [];
  let sequence = 0;
  let stamp = 0;
  let laterMs = 0;
  while (offset < packed.length) {
    const head = readNumber();
    const flags = head % 4;
    sequence += (head - flags) / 4;
    if (flags & NEW_STAMP) {
      for (let count = 0; count < STAMP_BYTES; count++) stamp = (stamp << 8 | (packed[offset++] ?? 0)) >>> 0;
    }
    if (flags & LATER) laterMs += readNumber();
    entries.push({ sequence, stamp, laterMs });
  }
  return entries;
}

// Sequences have more than the 32 bits that shifts work on.
function writeNumber(offset: number, value: number): number {
  for (; value > 0x7f; value = Math.floor(value / 128)) scratch[offset++] = value % 128 | 0x80;
  scratch[offset] = value;
  return offset + 1;
}
