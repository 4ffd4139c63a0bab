import type { Problem } from "../health/problem.ts";
import type { PeerResolver } from "../peers/peer.ts";
import type { LastReport } from "./site_reports.ts";

/** The kind under which a hub's status shows what a site reports. */
export const SITE_PROBLEM = "site_problem";

/** The problems that enabled sites have reported, as their hub's own status words them. */
export function siteProblems(reports: ReadonlyMap<string, LastReport>, peers: Pick<PeerResolver, "find">): Problem[] {
  return [...reports].filter(([peer]) => peers.find(peer)?.enabled).flatMap(([peer, { report }]) =>
    (report?.problems ?? []).map(({ severity, about: { box: _, ...about }, cause, next_step }) => ({
      kind: SITE_PROBLEM,
      severity,
      about: { peer, ...about },
      cause: `Site ${peer} reports: ${cause}`,
      next_step: `At the site: ${next_step} \`stowline fleet show ${peer}\` has its whole report.`,
    }))
  );
}
