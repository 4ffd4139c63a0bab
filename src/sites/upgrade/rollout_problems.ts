import { formatDuration } from "../../base/text/units.ts";
import { notice, type Problem } from "../../health/problem.ts";
import type { Reader } from "../../store/sql.ts";
import { hasFailed, isUnderWay, type Rollout, type RolloutSite } from "./rollout.ts";
import { allRollouts, sitesOfRollout } from "./rollout_tables.ts";

const PATIENCE_MS = 3_600_000;

/** Rollouts that have stopped at a failure, and those that wait long for a site. */
export function rolloutProblems(reader: Reader, nowMs: number): Problem[] {
  return allRollouts(reader).flatMap((rollout) => {
    if (rollout.state === "stopped") return stopped(rollout, sitesOfRollout(reader, rollout));
    return rollout.state === "running" ? waiting(rollout, sitesOfRollout(reader, rollout), nowMs) : [];
  });
}

function stopped({ number, label }: Rollout, sites: readonly RolloutSite[]): Problem[] {
  const nextStep = `Run \`stowline fleet upgrade\` again, or give up with \`stowline fleet rollout cancel ${number}\`.`;
  return sites.filter(hasFailed).slice(0, 1).map(({ name, reason }) =>
    notice("rollout_stopped", `The rollout of ${label.version} stopped at ${name}. ${reason ?? ""}`.trim(), nextStep)
  );
}

function waiting({ number, label }: Rollout, sites: readonly RolloutSite[], nowMs: number): Problem[] {
  const late = sites.filter((site) => isUnderWay(site) && nowMs - site.changedAt > PATIENCE_MS);
  return late.slice(0, 1).map(({ name, changedAt }) =>
    notice(
      "rollout_waiting",
      `The rollout of ${label.version} has waited for ${name} for ${formatDuration(nowMs - changedAt)}.`,
      `Connect the site, or carry a bundle there and back. \`stowline fleet rollout show ${number}\` has every site.`,
    )
  );
}
