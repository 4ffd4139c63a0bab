// What passes between a release on trial and the older one that started it. Both keep to this across versions.
import * as v from "valibot";
import type { Shape } from "../../base/shapes.ts";

/** Set for a `run` that is on trial. */
export const TRIAL_VARIABLE = "STOWLINE_TRIAL";

/** A `rehearsal` runs on a copy of the store and moves no message. While `serving`, the release is the node. */
export type TrialKind = "rehearsal" | "serving";

/** One line of JSON on stdout, several times a second, once the node has started. */
export const TRIAL_REPORT = v.object({
  version: v.string(),
  connected: v.boolean(),
  /** Why it is not connected. */
  error: v.nullable(v.string()),
  /** Whether it has changed the layout of the copy, in a rehearsal. */
  migrates: v.boolean(),
});
export type TrialReport = Shape<typeof TRIAL_REPORT>;
