import { show } from "./figures.ts";
import { type RateRange, ratioText } from "./ratios.ts";

export interface Target {
  readonly target: string;
  readonly measured: string;
  /** Of a ratio of rates: what Stowline's rate is divided by. */
  readonly beside?: string;
  readonly verdict: "met" | "missed" | "reported" | "not measured";
}

function judge(target: string, value: number, unit: string, verdict: Target["verdict"]): Target {
  if (Number.isNaN(value)) return { target, measured: "-", verdict: "not measured" };
  return { target, measured: show(value) + unit, verdict };
}

export function timesAtLeast(least: number, whom: string, ratio: number): Target {
  return judge(`at least ${least}× ${whom}`, ratio, "×", ratio >= least ? "met" : "missed");
}

/** A ratio of two rates, shown with its spread. */
export function rateAtLeast(least: number, whom: string, ours: RateRange, theirs: RateRange): Target {
  return { ...timesAtLeast(least, whom, ours.median / theirs.median), measured: ratioText(ours, theirs), beside: whom };
}

/** A ratio of two rates that has no target. */
export function rateBeside(whom: string, ours: RateRange, theirs: RateRange): Target {
  return {
    ...reported(`beside ${whom}`, "×", ours.median / theirs.median),
    measured: ratioText(ours, theirs),
    beside: whom,
  };
}

export function under(what: string, limit: number, unit: string, value: number): Target {
  return judge(`${what} under ${limit}${unit}`, value, unit, value < limit ? "met" : "missed");
}

export function atLeast(what: string, least: number, unit: string, value: number): Target {
  return judge(`${what} at ${show(least)}${unit} or more`, value, unit, value >= least ? "met" : "missed");
}

export function none(what: string, value: number): Target {
  return judge(`no ${what}`, value, "", value === 0 ? "met" : "missed");
}

/** The larger may exceed the smaller by this much. */
export function alike(what: string, percent: number, a: number, b: number): Target {
  const gap = 100 * Math.abs(a - b) / Math.min(a, b);
  return judge(`${what} within ${percent}%`, gap, "%", gap <= percent ? "met" : "missed");
}

export function reported(what: string, unit: string, value: number): Target {
  return judge(what, value, unit, "reported");
}
