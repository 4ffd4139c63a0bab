import { MIB } from "./bytes.ts";

const COLLECT_EVERY_BYTES = 2 * MIB;

// There when Deno runs with V8's --expose-gc, as the executable does.
const collect = (globalThis as { gc?: (options: { type: "minor" }) => void }).gc;
let pendingBytes = 0;

/**
 * Says that this much has passed through short-lived buffers. V8 collects when its own heap fills, which moving large
 * buffers hardly does, so without this a hundred megabytes of dead ones pile up.
 */
export function noteBuffered(bytes: number): void {
  pendingBytes += bytes;
  if (pendingBytes < COLLECT_EVERY_BYTES) return;
  pendingBytes = 0;
  collect?.({ type: "minor" });
}
