// A rollout takes one release to some sites: one site first, then in waves, until all have it or one has failed.
import type { ReleaseLabel } from "./release_file.ts";
import type { UpgradeResult } from "./release_folder.ts";

const MAX_WAVE = 100;

export type RolloutState = "running" | "done" | "stopped" | "cancelled";

/** A site goes from `waiting` through the three of `UNDER_WAY` to a result, unless it is `skipped` or `withdrawn`. */
export type RolloutSiteState = "waiting" | typeof UNDER_WAY[number] | UpgradeResult | "skipped" | "withdrawn";

/** The site is being asked, the release is on its way, or the site is trying it. */
export const UNDER_WAY = ["offered", "sending", "checking"] as const;
const FAILURES: readonly RolloutSiteState[] = ["refused", "failed", "rolled_back"];

export interface RolloutSite {
  readonly name: string;
  readonly state: RolloutSiteState;
  readonly wave: number | null;
  /** Why it failed, in the site's words, or why it was skipped. */
  readonly reason: string | null;
  readonly changedAt: number;
}

export interface Rollout {
  readonly number: number;
  readonly token: string;
  readonly state: RolloutState;
  /** A site's name, or `group NAME`. */
  readonly target: string;
  readonly actor: string;
  readonly label: ReleaseLabel;
  readonly size: number;
  /** The release's file in the spool, while the rollout runs. */
  readonly spool: string | null;
  readonly createdAt: number;
}

export function isUnderWay({ state }: Pick<RolloutSite, "state">): boolean {
  return (UNDER_WAY as readonly string[]).includes(state);
}

export function hasFailed({ state }: Pick<RolloutSite, "state">): boolean {
  return FAILURES.includes(state);
}

/**
 * The sites whose turn has come. A wave is one larger than all before it together, and starts when they have ended.
 * Sites that are not connected go last, and hold up a site that connects only until one has shown that the release works.
 */
export function nextWave(sites: readonly RolloutSite[], isConnected: (name: string) => boolean): RolloutSite[] {
  const doneCount = sites.filter(({ state }) => state === "done").length;
  const underWay = sites.filter(isUnderWay);
  const waiting = sites.filter(({ state }) => state === "waiting");
  const connected = waiting.filter(({ name }) => isConnected(name));
  // A site that has the release and has gone silent may have been broken by it, so that one is never passed.
  const isAway = ({ name, state }: RolloutSite): boolean => state !== "checking" && !isConnected(name);
  const mayPass = doneCount > 0 && connected.length > 0 && underWay.every(isAway);
  if (underWay.length > 0 && !mayPass) return [];
  return (connected.length > 0 ? connected : waiting).slice(0, Math.min(doneCount + 1, MAX_WAVE));
}
