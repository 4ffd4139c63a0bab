// Far beyond any real value, and small enough that sums of them stay exact.
const MAX_WIRE_NUMBER = 2 ** 52;

/** A number from the wire, cut down to one that stays exact. */
export function fromUint64(value: bigint | undefined): number {
  return Math.min(Number(value ?? 0), MAX_WIRE_NUMBER);
}
