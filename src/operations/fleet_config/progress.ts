// How far each site is with its desired state, as its hub knows.
import type { Services } from "../../app/services.ts";
import { sleep } from "../../base/time/clock.ts";
import type { SiteConfig } from "../../sites/config/config_sender.ts";
import { versionLabel } from "../../sites/config/offer.ts";
import type { ConfigTarget } from "../../sites/config/versions.ts";
import { sitesUnder } from "./apply.ts";

const LOOK_EVERY_MS = 500;
/** Why a site of the first release runs no config. */
export const TOO_OLD = "Its release takes no config from a hub. It gets this one once it is upgraded.";
/** The states that pass by themselves. */
const UNDER_WAY = ["waiting", "pending"];

/** One entry of `stowline fleet config status`. */
export interface ConfigProgress {
  readonly name: string;
  readonly state: string;
  readonly wanted: string | null;
  readonly running: string | null;
  readonly error: string | null;
  readonly overridden: readonly string[];
}

/** The target's sites. With `waitMs`, it waits that long for those whose config is still under way. */
export async function readProgress(services: Services, target?: ConfigTarget, waitMs = 0): Promise<ConfigProgress[]> {
  const { clock } = services.runtime;
  const deadlineMs = clock.monotonicMs() + waitMs;
  for (;;) {
    const sites = sitesUnder(services, target).map(progressOf);
    if (clock.monotonicMs() >= deadlineMs || !sites.some(({ state }) => UNDER_WAY.includes(state))) return sites;
    await sleep(clock, LOOK_EVERY_MS);
  }
}

/** Whether the site runs what the hub wants. */
export function isInStep({ state }: ConfigProgress): boolean {
  return state === "applied" || state === "none";
}

function progressOf(config: SiteConfig): ConfigProgress {
  const { site, desired, reported } = config;
  const [state, error] = stateOf(config);
  const wanted = versionLabel(desired.layers);
  return {
    name: site.peer_id,
    state,
    wanted,
    running: reported?.version ?? null,
    error,
    overridden: reported?.overridden ?? [],
  };
}

function stateOf(
  { site, standing, reported, understands, isTooLarge }: SiteConfig,
): [state: string, error: string | null] {
  if (standing === "settled") return [reported?.state ?? "none", reported?.error ?? null];
  if (standing === "ahead") return ["ahead", "This hub did not send what the site runs. Apply a config to replace it."];
  if (!understands) return ["too_old", TOO_OLD];
  if (!site.enabled) return ["disabled", "It gets the config once it is enabled."];
  if (isTooLarge) return ["too_large", "Its files together are over 1 MB. Take it out of a group."];
  return ["waiting", null];
}
