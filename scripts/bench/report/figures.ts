import type { System } from "../load/driver.ts";
import type { Metrics } from "../trials/trial.ts";
import type { TrialName } from "../trials/trials.ts";

/** Medians, under `trial/system`. */
export type Figures = Record<string, Metrics>;

/** NaN for what was not measured, which carries through any arithmetic. */
export type Read = (trial: TrialName, metric: string, system?: System) => number;

export const SYSTEM_NAMES: Record<System, string> = { stowline: "Stowline", mosquitto: "Mosquitto", nats: "NATS" };

export function reader(figures: Figures): Read {
  return (trial, metric, system = "stowline") => {
    const metrics = figures[`${trial}/${system}`];
    if (metrics && !(metric in metrics)) throw new Error(`${trial} has no ${metric}. Run it again.`);
    return metrics?.[metric] ?? NaN;
  };
}

/** Three digits that matter. */
export function show(value: number): string {
  return Number.isNaN(value) ? "-" : value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}
