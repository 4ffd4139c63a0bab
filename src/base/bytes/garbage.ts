// V8 collects when its own heap fills, which moving large buffers hardly does, so without help a hundred megabytes of
// dead ones pile up.
import { MIB } from "./bytes.ts";
import type { Clock } from "../time/clock.ts";

const CHECK_EVERY_BYTES = MIB;
// How far buffers may grow before a quick collection, and those that outlive the quick ones before a full one.
const MAX_GROWTH_BYTES = { minor: 4 * MIB, major: 10 * MIB };
const WORTH_TRIMMING_BYTES = 2 * MIB;
// The heartbeats of thousands of agents grow a hub's large heap without a commit, and it must not be trimmed non-stop.
const REST_PER_TRIM_MS = 2000;

type CollectionKind = keyof typeof MAX_GROWTH_BYTES;

// There when Deno runs with V8's --expose-gc, as the executable does.
const collect = (globalThis as { gc?: (options: { type: CollectionKind }) => void }).gc;
const leastBytes = { minor: Infinity, major: Infinity, resident: 0 };
let pendingBytes = 0;
let nextTrimMs = 0;

/** Counts bytes that have passed through short-lived buffers, and collects garbage once they have piled up. */
export function noteBuffered(bytes: number): void {
  pendingBytes += bytes;
  if (!collect || pendingBytes < CHECK_EVERY_BYTES) return;
  pendingBytes = 0;
  if (collectIfGrown("minor")) collectIfGrown("major");
}

/** Says that this much has just been let go of. If it is a lot, it is collected before the next such load comes in. */
export function noteReleased(bytes: number): void {
  if (bytes < MAX_GROWTH_BYTES.major) return;
  collect?.({ type: "major" });
  leastBytes.major = Infinity;
}

/** Gives memory back to the system, if it has grown enough to be worth a pause. Call it when the node is idle. */
export function trimMemory(clock: Clock): void {
  const startMs = clock.monotonicMs();
  if (!collect || startMs < nextTrimMs) return;
  const { rss } = Deno.memoryUsage();
  leastBytes.resident = Math.min(leastBytes.resident, rss);
  if (rss - leastBytes.resident < WORTH_TRIMMING_BYTES) return;
  leastBytes.resident = rss;
  collect({ type: "major" });
  nextTrimMs = startMs + REST_PER_TRIM_MS * (clock.monotonicMs() - startMs);
  // With this set, as the launcher does, Deno answers the signal by shrinking both V8's heap and glibc's.
  if (Deno.build.os === "linux" && Deno.env.has("DENO_USR2_MEMORY_TRIM")) Deno.kill(Deno.pid, "SIGUSR2");
}

// A collection that is not needed does harm: what lives through two quick ones is kept until a full one.
function collectIfGrown(type: CollectionKind): boolean {
  const { external } = Deno.memoryUsage();
  leastBytes[type] = Math.min(leastBytes[type], external);
  if (external - leastBytes[type] < MAX_GROWTH_BYTES[type]) return false;
  collect!({ type });
  leastBytes.minor = Deno.memoryUsage().external;
  leastBytes[type] = leastBytes.minor;
  return true;
}
