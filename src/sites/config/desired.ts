import { sha256Hex } from "../../crypto/hash.ts";
import { groupsOf } from "../../peers/groups.ts";
import type { Peer } from "../../peers/peer.ts";
import type { ConfigHistory, ConfigTarget, ConfigVersion } from "./versions.ts";

/** What a hub wants a site to run, without the texts. */
export interface DesiredConfig {
  readonly layers: readonly (ConfigTarget & ConfigVersion)[];
  /** Empty for no layers. */
  readonly digest: string;
  /** Who made the latest change to any of the site's targets. */
  readonly actor?: string;
}

/** The groups that a site is in, and last the site itself. */
export function targetsOf(site: Peer): ConfigTarget[] {
  const groups = groupsOf(site).map((name): ConfigTarget => ({ kind: "group", name }));
  return [...groups, { kind: "site", name: site.peer_id }];
}

/** The newest version of each of the site's targets. */
export function desiredFor(site: Peer, historyOf: (target: ConfigTarget) => ConfigHistory | undefined): DesiredConfig {
  const newest = targetsOf(site).flatMap((target) => {
    const version = historyOf(target)?.versions[0];
    return version ? { ...target, ...version } : [];
  });
  const layers = newest.filter(({ digest }) => digest);
  const named = JSON.stringify(layers.map(({ kind, name, version, digest }) => [kind, name, version, digest]));
  return {
    layers,
    digest: layers.length > 0 ? sha256Hex(named).slice(0, 32) : "",
    actor: newest.toSorted((a, b) => b.appliedAt - a.appliedAt)[0]?.actor,
  };
}
