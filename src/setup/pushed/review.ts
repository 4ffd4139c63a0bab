// Compares a config from the hub with what a site has. It reads no file and no socket, so it can run in a transaction.
import { absolutePath } from "../../config/load.ts";
import { isPushed } from "../../config/declared.ts";
import type { Mistake } from "../../config/mistakes.ts";
import type { Config } from "../../config/schema.ts";
import type { Environment } from "../../crypto/master_key.ts";
import type { ConfigLayer } from "../../sites/config/offer.ts";
import { findClashes } from "../clashes.ts";
import { planSetup, type SetupPlan } from "../plan.ts";
import type { DeclaredSetup } from "../setup.ts";
import { findCutOffSinks } from "../sink_consumers.ts";
import { withStoredSpellings } from "../spellings.ts";
import { asSeenBy, type StoredSetup } from "../stored_setup.ts";
import { readLayers } from "./read_layers.ts";
import { behindOwnChannels, findIntrusions, withoutOverridden } from "./site_first.ts";

/** What layers would do to a site. */
export interface PushedReview {
  readonly setup: DeclaredSetup;
  /** In it, an integration that is in the way of the site's own is disabled. Undefined if the layers cannot be read. */
  readonly plan?: SetupPlan;
  readonly overridden: readonly string[];
  readonly mistakes: readonly Mistake[];
}

/** Reads the layers as this site would take them, and plans the change. It changes nothing. */
export function reviewLayers(
  layers: readonly ConfigLayer[],
  stored: StoredSetup,
  config: Config,
  environment: Environment,
): PushedReview {
  const reading = readLayers(layers, (typed) => absolutePath(typed, config.path, environment));
  const { setup, overridden } = withoutOverridden(withStoredSpellings(reading.setup, stored), stored);
  if (reading.mistakes.length > 0) return { setup, overridden, mistakes: reading.mistakes };

  const seen = asSeenBy(isPushed, stored);
  const intrusions = setup.integrations.map((each) => findIntrusions(each, stored, config));
  const integrations = setup.integrations
    .map((each, index) => ({ ...each, enabled: each.enabled && intrusions[index]!.length === 0 }));
  const runnable = { ...setup, integrations };
  const plan = planSetup(runnable, seen);
  return {
    setup,
    plan: { ...plan, order: behindOwnChannels(plan.order, setup, stored) },
    overridden,
    mistakes: [...intrusions.flat(), ...findClashes(runnable, seen), ...findCutOffSinks(runnable, stored)],
  };
}
