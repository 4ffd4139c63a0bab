/** By nearest rank. */
export function percentile(values: readonly number[], share: number): number {
  if (values.length === 0) throw new Error("Nothing was measured.");
  return values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(share * values.length) - 1)]!;
}

export function median(values: readonly number[]): number {
  return (percentile(values, 0.5) - percentile(values.map((value) => -value), 0.5)) / 2;
}

export function latencies(samplesMs: readonly number[]): Record<"p50_ms" | "p99_ms" | "samples", number> {
  return { p50_ms: percentile(samplesMs, 0.5), p99_ms: percentile(samplesMs, 0.99), samples: samplesMs.length };
}
