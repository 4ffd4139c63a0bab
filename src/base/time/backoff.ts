import type { Random } from "./clock.ts";

/** The delay after the first failure, and the most that it grows to. */
export interface Backoff {
  readonly firstMs: number;
  readonly maxMs: number;
}

/**
 * How long to wait before the next try. It doubles with each failure up to the cap. The upper half is random, so that a
 * fleet does not retry in step.
 */
export function backoffMs(failures: number, { firstMs, maxMs }: Backoff, random: Random): number {
  const ceilingMs = Math.min(maxMs, firstMs * 2 ** Math.max(0, failures - 1));
  return Math.ceil(ceilingMs * (0.5 + random() / 2));
}
