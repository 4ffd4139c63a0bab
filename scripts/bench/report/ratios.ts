import type { System } from "../load/driver.ts";
import type { TrialName } from "../trials/trials.ts";
import { type Read, show } from "./figures.ts";

/** Messages a second: the median, and the slowest and the fastest run. */
export interface RateRange {
  readonly median: number;
  readonly low: number;
  readonly high: number;
  /** The disk's fsync time during those runs. */
  readonly fsyncMs: number;
}

export function rateOf(read: Read, trial: TrialName, system: System = "stowline"): RateRange {
  return {
    median: read(trial, "per_s", system),
    low: read(trial, "per_s_low", system),
    high: read(trial, "per_s_high", system),
    fsyncMs: read(trial, "fsync_ms", system),
  };
}

/** The fastest of these, or one that was not measured. */
export function fastest(rates: readonly RateRange[]): RateRange {
  return rates.find(({ median }) => Number.isNaN(median)) ?? rates.toSorted((a, b) => b.median - a.median)[0]!;
}

/** The faster of the peers that do not sync, which are the ones to beat. */
export function fasterPeer(read: Read, trial: TrialName): RateRange {
  return fastest([rateOf(read, trial, "mosquitto"), rateOf(read, trial, "nats")]);
}

/** The ratio of the medians, then the least and the most that any two runs give, and the fsync time. */
export function ratioText(ours: RateRange, theirs: RateRange): string {
  const ratio = ours.median / theirs.median;
  if (Number.isNaN(ratio)) return "-";
  const spread = `${show(ours.low / theirs.high)} to ${show(ours.high / theirs.low)}`;
  return `${show(ratio)}× (runs ${spread}; fsync ${show(ours.fsyncMs, 2)} ms)`;
}
