// What a site says of its own upgrade, in its report and in its status.
import { DAY_MS } from "../../base/text/units.ts";
import { notice, type Problem } from "../../health/problem.ts";
import type { SiteReport } from "../report.ts";
import type { UpgradeState } from "./release_folder.ts";

/** The upgrade that is under way, or else the last one. */
export function reportedUpgrade({ attempt, last }: UpgradeState): Pick<SiteReport, "upgrade"> {
  if (attempt) return { upgrade: { version: attempt.order.version, state: attempt.step, error: null } };
  if (!last) return {};
  return {
    upgrade: { version: last.order.version, state: last.isUnproven ? "trial" : last.result, error: last.error },
  };
}

/** An upgrade that went wrong shows for a day, or until the next one. */
export function upgradeProblems({ attempt, last }: UpgradeState, nowMs: number): Problem[] {
  if (attempt || !last?.error || nowMs - last.endedAt > DAY_MS) return [];
  const { order: { version }, from, error } = last;
  const cause = `The upgrade to ${version} did not happen, and the site stays on ${from}. ${error}`;
  return [notice("upgrade_failed", cause, "Mend the cause, and run `stowline fleet upgrade` on the hub again.")];
}
