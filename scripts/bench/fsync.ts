import { join } from "node:path";
import { median } from "./statistics.ts";

const SYNCS = 25;

/** The median milliseconds that it takes to write one block in `dir`, and to sync it. */
export function timeFsync(dir: string): number {
  const block = new Uint8Array(4096).fill(1);
  using file = Deno.openSync(join(dir, "fsync-probe"), { create: true, write: true });
  return median(Array.from({ length: SYNCS }, () => {
    const startMs = performance.now();
    file.writeSync(block);
    file.syncSync();
    return performance.now() - startMs;
  }));
}
