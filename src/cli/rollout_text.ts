// A rollout as the commands print it.
import { printable } from "../base/text/text.ts";
import { isoTime } from "../base/text/units.ts";
import type { RolloutProgress } from "../sites/upgrade/rollouts.ts";
import { table } from "./output.ts";

export function rolloutJson({ number, state, target, actor, label, createdAt, sites }: RolloutProgress): object {
  const { version, platform, sha256 } = label;
  return {
    rollout: number,
    state,
    version,
    platform,
    sha256,
    target,
    actor,
    created_at: isoTime(createdAt),
    sites: sites.map(({ changedAt, ...site }) => ({ ...site, changed_at: isoTime(changedAt) })),
  };
}

export function rolloutText({ number, state, target, label, sites }: RolloutProgress): string {
  const inTurn = sites.toSorted((a, b) => (a.wave ?? sites.length + 1) - (b.wave ?? sites.length + 1));
  const rows = inTurn.map(({ name, wave, state, reason }) => [name, wave, state, reason]);
  const heading = printable(`Rollout ${number} of ${label.version} for ${label.platform} to ${target}: ${state}`);
  return `${heading}\n${table([["SITE", "WAVE", "STATE", "REASON"], ...rows])}`;
}
