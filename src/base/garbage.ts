// V8 collects when its own heap fills, which moving large buffers hardly does, so without help a hundred megabytes of
// dead ones pile up.
import { MIB } from "./bytes.ts";

const LOOK_EVERY_BYTES = MIB;
// How far buffers may grow before a quick collection, and those that outlive the quick ones before a full one.
const MAX_GROWTH_BYTES = { minor: 4 * MIB, major: 10 * MIB };
const WORTH_TRIMMING_BYTES = 4 * MIB;

type Kind = keyof typeof MAX_GROWTH_BYTES;

// There when Deno runs with V8's --expose-gc, as the executable does.
const collect = (globalThis as { gc?: (options: { type: Kind }) => void }).gc;
const leastBytes = { minor: Infinity, major: Infinity, resident: 0 };
let pendingBytes = 0;

/** Says that this much has passed through short-lived buffers. */
export function noteBuffered(bytes: number): void {
  pendingBytes += bytes;
  if (!collect || pendingBytes < LOOK_EVERY_BYTES) return;
  pendingBytes = 0;
  if (collectIfGrown("minor")) collectIfGrown("major");
}

/** For a lull: gives memory back to the system, if it has grown enough to be worth a pause of about 50 ms. */
export function trimMemory(): void {
  if (!collect) return;
  const { rss } = Deno.memoryUsage();
  leastBytes.resident = Math.min(leastBytes.resident, rss);
  if (rss - leastBytes.resident < WORTH_TRIMMING_BYTES) return;
  leastBytes.resident = rss;
  collect({ type: "major" });
  // With this set, as the launcher does, Deno answers the signal by shrinking both V8's heap and glibc's.
  if (Deno.build.os === "linux" && Deno.env.has("DENO_USR2_MEMORY_TRIM")) Deno.kill(Deno.pid, "SIGUSR2");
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
