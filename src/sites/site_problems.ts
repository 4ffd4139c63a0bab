import type { Problem } from "../health/problem.ts";
import type { PeerResolver } from "../peers/peer.ts";
import { wordedForHub } from "./hub_wording.ts";
import type { SiteReport } from "./report.ts";
import type { LastReport } from "./site_reports.ts";

/** The kind under which a hub's status shows what a site reports. */
export const SITE_PROBLEM = "site_problem";

/** A site's problems, worded for a person at the hub. */
export function reportedProblems(site: string, { problems, allow }: SiteReport): Problem[] {
  return problems.map((problem) => ({
    ...problem,
    cause: wordedForHub(problem.cause, site, allow),
    next_step: wordedForHub(problem.next_step, site, allow),
  }));
}

/** The problems that enabled sites have reported, as their hub's own status words them. */
export function siteProblems(reports: ReadonlyMap<string, LastReport>, peers: Pick<PeerResolver, "find">): Problem[] {
  return [...reports].flatMap(([peer, { report }]) => {
    if (!report || !peers.find(peer)?.enabled) return [];
    return reportedProblems(peer, report).map(({ severity, about: { box: _, ...about }, cause, next_step }) => ({
      kind: SITE_PROBLEM,
      severity,
      about: { peer, ...about },
      cause: `Site ${peer} reports: ${cause}`,
      next_step,
    }));
  });
}
