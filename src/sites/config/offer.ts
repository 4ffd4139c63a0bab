// What a hub wants one site to run, and what the site made of it.
import * as v from "valibot";
import { KIB } from "../../base/bytes/bytes.ts";
import type { Shape } from "../../base/shapes.ts";
import { BOUNDED_COUNT, BOUNDED_NAME, boundedList, boundedText } from "../untrusted.ts";

/** The largest file that `fleet apply` takes. */
export const MAX_LAYER_BYTES = 128 * KIB;

/** One version of the file that was applied to a group or to a site. */
const LAYER = v.object({
  kind: v.picklist(["group", "site"]),
  name: BOUNDED_NAME,
  version: BOUNDED_COUNT,
  text: v.string(),
});
export type ConfigLayer = Shape<typeof LAYER>;

/** The files of a site's groups, and last its own. None means that the hub sets nothing. */
export const CONFIG_LAYERS = v.array(LAYER);

/** A site's whole desired state. Each one replaces the one before, so any of them may be lost or repeated. */
export const CONFIG_OFFER = v.object({
  /** Counts the offers to this site. By it, a hub sees that one of the two has been restored. */
  serial: BOUNDED_COUNT,
  /** Names the layers and their texts. */
  digest: BOUNDED_NAME,
  /** Who asked, as the hub's audit log names them. */
  actor: BOUNDED_NAME,
  layers: CONFIG_LAYERS,
});
export type ConfigOffer = Shape<typeof CONFIG_OFFER>;

/** What became of the latest offer. The site keeps it, and reports it. */
export const CONFIG_OUTCOME = v.object({
  serial: v.optional(BOUNDED_COUNT, 0),
  digest: v.optional(BOUNDED_NAME, ""),
  /** `pending`, `applied`, `not_allowed`, `refused` or `rolled_back`. */
  state: BOUNDED_NAME,
  /** What the site runs, which after a failure is not what was offered. Null for nothing. */
  version: v.nullable(BOUNDED_NAME),
  error: v.nullable(boundedText(2000)),
  /** The entries that gave way to the site's own, such as `channel lab`. */
  overridden: v.optional(boundedList(BOUNDED_NAME, 20), []),
});
export type ConfigOutcome = Shape<typeof CONFIG_OUTCOME>;

/** Such as `group wards v3`. */
export function layerLabel({ kind, name, version }: Omit<ConfigLayer, "text">): string {
  return `${kind} ${name} v${version}`;
}

/** Such as `group wards v3 + site ward-3 v1`. Null for no layers. */
export function versionLabel(layers: readonly Omit<ConfigLayer, "text">[]): string | null {
  return layers.map(layerLabel).join(" + ") || null;
}
