import type { System } from "../load/driver.ts";
import type { Metrics } from "../trials/trial.ts";
import type { TrialName } from "../trials/trials.ts";

/** Medians, under `trial/system`. */
export type Figures = Record<string, Metrics>;

/** NaN for what was not measured, which carries through any arithmetic. */
export type Read = (trial: TrialName, metric: string, system?: System) => number;

export const SYSTEM_NAMES: Record<System, string> = {
  stowline: "Stowline",
  mosquitto: "Mosquitto",
  nats: "NATS",
  nats_sync: "NATS with fsync",
};

/** These go with a ratio, which stands without them. */
const OPTIONAL_METRICS = ["per_s_low", "per_s_high", "fsync_ms"];

export function reader(figures: Figures): Read {
  return (trial, metric, system = "stowline") => {
    const metrics = figures[`${trial}/${system}`];
    if (metrics && !(metric in metrics) && !OPTIONAL_METRICS.includes(metric)) {
      throw new Error(`${trial} has no ${metric}. Run it again.`);
    }
    return metrics?.[metric] ?? NaN;
  };
}

/** A figure, rounded to the digits that matter. */
export function show(value: number, digits = 3): string {
  return Number.isNaN(value) ? "-" : value.toLocaleString("en-US", { maximumSignificantDigits: digits });
}
