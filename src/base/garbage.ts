// V8 collects when its own heap fills, which moving large buffers hardly does, so without help a hundred megabytes of
// dead ones pile up.
import { MIB } from "./bytes.ts";

const LOOK_EVERY_BYTES = MIB;
// How far buffers may grow before a quick collection, and those that outlive the quick ones before a full one.
const MAX_GROWTH_BYTES = { minor: 4 * MIB, major: 16 * MIB };
const WORTH_TRIMMING_BYTES = 4 * MIB;

type Kind = keyof typeof MAX_GROWTH_BYTES;

// There when Deno runs with V8's --expose-gc, as the executable does.
const collect = (globalThis as { gc?: (options: { type: Kind; flavor?: "last-resort" }) => void }).gc;
const leastBytes = { minor: Infinity, major: Infinity };
let pendingBytes = 0;
let trimmedBytes = 0;

/** Says that this much has passed through short-lived buffers. */
export function noteBuffered(bytes: number): void {
  pendingBytes += bytes;
  if (!collect || pendingBytes < LOOK_EVERY_BYTES) return;
  pendingBytes = 0;
  if (collectIfGrown("minor")) collectIfGrown("major");
}

/** For a lull: gives back what the heap has grown by, if that is worth a pause of some tens of milliseconds. */
export function trimHeap(): void {
  const heldBytes = (): number => {
    const { heapTotal, external } = Deno.memoryUsage();
    return heapTotal + external;
  };
  if (!collect || heldBytes() - trimmedBytes < WORTH_TRIMMING_BYTES) return;
  collect({ type: "major", flavor: "last-resort" });
  trimmedBytes = heldBytes();
}

// A collection that is not needed does harm: what lives through two quick ones is kept until a full one.
function collectIfGrown(type: Kind): boolean {
  const { external } = Deno.memoryUsage();
  leastBytes[type] = Math.min(leastBytes[type], external);
  if (external - leastBytes[type] < MAX_GROWTH_BYTES[type]) return false;
  collect!({ type });
  leastBytes[type] = leastBytes.minor = Deno.memoryUsage().external;
  return true;
}
