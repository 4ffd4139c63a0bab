import * as v from "valibot";
import type { Shape } from "../../base/shapes.ts";
import { BOUNDED_NAME, boundedList, boundedText } from "../../sites/untrusted.ts";

/** The remote act behind `fleet apply --dry-run`. Its arguments are the layers. */
export const PREVIEW_ACT = "config.preview";

const CHANGE = v.object({
  action: BOUNDED_NAME,
  kind: BOUNDED_NAME,
  name: BOUNDED_NAME,
  keys: boundedList(BOUNDED_NAME, 64),
});

/** What a config would do at one site. */
export const CONFIG_PREVIEW = v.object({
  changes: boundedList(CHANGE, 3000),
  overridden: boundedList(BOUNDED_NAME, 100),
  /** Why the site would refuse it. */
  error: v.nullable(boundedText(4000)),
});
export type ConfigPreview = Shape<typeof CONFIG_PREVIEW>;
