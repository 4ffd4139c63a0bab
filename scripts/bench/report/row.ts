import type { TrialName } from "../trials/trials.ts";
import type { Read } from "./figures.ts";
import type { Target } from "./targets.ts";

/** A workload as it is reported: the trials that it needs, its table, and its targets. */
export interface Row {
  readonly title: string;
  /** Each gives the table a line a system. The words tell Stowline's lines apart, or all lines if `labelsAll`. */
  readonly lines: Partial<Record<TrialName, string>>;
  readonly labelsAll?: boolean;
  /** The table leaves out the peers, whose figures stand in another row. */
  readonly stowlineOnly?: boolean;
  /** Metric, and heading. */
  readonly columns: Record<string, string>;
  /** Needed, but not in the table. */
  readonly extra?: TrialName;
  readonly note?: string;
  targets(read: Read): Target[];
}

export const PEAKS = { edge_peak_mb: "Edge peak MB", hub_peak_mb: "Hub peak MB" };
export const COSTS = { edge_cpu_us: "Edge CPU µs a message", hub_cpu_us: "Hub CPU µs a message", ...PEAKS };
export const RATES = { per_s: "Messages a second", ...COSTS };
export const WAITS = { p50_ms: "p50 ms", p99_ms: "p99 ms", samples: "Samples" };
