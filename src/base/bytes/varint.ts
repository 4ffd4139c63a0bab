// Protobuf's unsigned numbers, up to 32 bits, for the few places that encode into a buffer of the exact size.

/** How many bytes the number takes as a varint. */
export function varintBytes(value: number): number {
  return Math.ceil((32 - Math.clz32(value | 1)) / 7);
}

/** Writes the number at `offset`, and returns the offset behind it. */
export function writeVarint(target: Uint8Array, offset: number, value: number): number {
  for (; value > 0x7f; value >>>= 7) target[offset++] = value & 0x7f | 0x80;
  target[offset] = value;
  return offset + 1;
}
