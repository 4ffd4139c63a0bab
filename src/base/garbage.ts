import { MIB } from "./bytes.ts";

const LOOK_EVERY_BYTES = MIB;
const MAX_DEAD_BYTES = 6 * MIB;
const WORTH_TRIMMING_BYTES = 4 * MIB;

// There when Deno runs with V8's --expose-gc, as the executable does.
const collect = (globalThis as { gc?: (options: { type: "minor" | "major"; flavor?: "last-resort" }) => void }).gc;
let pendingBytes = 0;
let leastBufferBytes = Infinity;
let trimmedBytes = 0;

/**
 * Says that this much has passed through short-lived buffers. V8 collects when its own heap fills, which moving large
 * buffers hardly does, so without this a hundred megabytes of dead ones pile up. A collection that is not needed does
 * harm: what lives through two is kept until a full one.
 */
export function noteBuffered(bytes: number): void {
  pendingBytes += bytes;
  if (!collect || pendingBytes < LOOK_EVERY_BYTES) return;
  pendingBytes = 0;
  const { external } = Deno.memoryUsage();
  leastBufferBytes = Math.min(leastBufferBytes, external);
  if (external - leastBufferBytes < MAX_DEAD_BYTES) return;
  collect({ type: "minor" });
  leastBufferBytes = external;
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
