import type { Problem } from "../health/problem.ts";
import type { PeerResolver } from "../peers/peer.ts";
import type { SiteReport } from "./report.ts";
import type { LastReport } from "./site_reports.ts";

/** The kind under which a hub's status shows what a site reports. */
export const SITE_PROBLEM = "site_problem";

/** The commands of a site that a hub can run for it, each with the permission that it needs. */
const REMOTE_COMMANDS: readonly [permission: string, words: RegExp][] = [
  ["messages", /^(in|out)box (list|show|retry)\b/],
  ["logs", /^doctor\b/],
];

/** A command, unless the words after it already say where to run it. */
const COMMAND_WITHOUT_PLACE = /`stowline ([^`]+)`(?! (?:on|there|at the site)\b)/g;

/** A site's problems, with next steps for a person at the hub. */
export function reportedProblems(site: string, { problems, allow }: SiteReport): Problem[] {
  const fromHub = (quoted: string, command: string): string => {
    if (command.startsWith("fleet ")) return quoted;
    const words = REMOTE_COMMANDS.find(([permission, words]) => allow.includes(permission) && words.test(command))?.[1];
    return words
      ? `\`stowline fleet ${command.replace(words, (verb) => `${verb} ${site}`)}\``
      : `${quoted} at the site`;
  };
  return problems.map((problem) => ({
    ...problem,
    next_step: problem.next_step.replace(COMMAND_WITHOUT_PLACE, fromHub),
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
