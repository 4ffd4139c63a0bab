// A site as its hub shows it: what the link tells, what the site reported, and what is wrong.
import type { TransportName } from "../peers/links.ts";
import { StowlineError } from "../base/errors.ts";
import { plural, quote } from "../base/text/text.ts";
import { formatDuration, isoTime } from "../base/text/units.ts";
import { fault, isUsualOffline, needsAttention, notice, type Problem, shortList } from "../health/problem.ts";
import type { NodeReading } from "../health/read_status.ts";
import type { AgentStatus } from "../health/status.ts";
import { groupsOf } from "../peers/groups.ts";
import type { Peer, PeerResolver } from "../peers/peer.ts";
import { type ShownReport, showReport } from "./shown_report.ts";
import { reportedProblems, SITE_PROBLEM } from "./site_problems.ts";
import type { LastReport } from "./site_reports.ts";

export type SiteState = "connected" | "offline" | "by_bundle" | "not_joined" | "disabled";

/** One entry of `stowline fleet list`. Times are ISO 8601. */
export interface Site {
  readonly name: string;
  readonly display_name: string;
  readonly groups: readonly string[];
  readonly state: SiteState;
  readonly connected: boolean;
  /** Where it last connected from. */
  readonly address: string | null;
  /** What its tunnel last ran over. */
  readonly transport: TransportName | null;
  /** It makes no reports, as the first release does. The hub then knows only its version and its outbox. */
  readonly limited: boolean;
  readonly version: string | null;
  /** What waits at the site, in both boxes, and its dead letters there. */
  readonly backlog: number | null;
  readonly dead_letters: number | null;
  /** What the hub holds for it. */
  readonly waiting: number;
  /** When it was last heard of, by tunnel or by bundle. */
  readonly last_contact: string | null;
  readonly reported_at: string | null;
  /** How long ago the report was last known to hold: 0 while the site is connected. */
  readonly report_age_ms: number | null;
  /** The faults first. `about.peer` is set on those that the hub has found itself. */
  readonly problems: readonly Problem[];
  readonly report: ShownReport | null;
}

/** All that a hub knows of its sites. */
export interface FleetFacts {
  readonly reading: NodeReading;
  readonly peers: Pick<PeerResolver, "find">;
  readonly reports: ReadonlyMap<string, LastReport>;
  readonly nowMs: number;
}

/** Every site: those with a fault first, then those with a notice, and each part by name. */
export function describeSites({ reading, peers, reports, nowMs }: FleetFacts): Site[] {
  // What waits in the hub's inbox is the hub's own problem.
  const atHub = reading.problems.filter((it) =>
    needsAttention(it) && it.kind !== SITE_PROBLEM && it.about.box !== "inbox"
  );
  const byPeer = Map.groupBy(atHub, ({ about }) => about.peer);
  const rankOf = ({ problems: [first] }: Site): number => !first ? 2 : Number(first.severity !== "fault");
  return (reading.status.agents ?? []).flatMap((agent) => {
    const peer = peers.find(agent.peer_id);
    return peer ? describeSite(peer, agent, reports.get(peer.peer_id), byPeer.get(peer.peer_id) ?? [], nowMs) : [];
  }).sort((a, b) => rankOf(a) - rankOf(b) || (a.name < b.name ? -1 : 1));
}

/** The error for a name that is no site's. */
export function noSuchSite(name: string): StowlineError {
  return new StowlineError("not_found", `There is no site ${quote(name)}. See \`stowline fleet list\`.`);
}

function describeSite(
  peer: Peer,
  agent: AgentStatus,
  last: LastReport | undefined,
  atHub: readonly Problem[],
  nowMs: number,
): Site {
  const heardAt = agent.last_contact === null ? undefined : Date.parse(agent.last_contact);
  const isByBundle = agent.last_bundle !== undefined;
  const state = stateOf(agent);
  const heldAt = last && (last.route === "bundle" ? last.reportedAt : Math.max(last.reportedAt, heardAt ?? 0));
  const report = last?.report ? showReport(last.report, heldAt!) : null;
  const total = (count: "waiting" | "dead_letter"): number | undefined =>
    report?.channels.reduce((sum, { outbox, inbox }) => sum + outbox[count] + inbox[count], 0);
  const atSite = last?.report ? reportedProblems(peer.peer_id, last.report) : heartbeatProblems(agent);
  const problems = [
    ...state === "offline" ? [offline(agent, nowMs - heardAt!)] : [],
    ...state === "disabled" ? [] : atSite,
    ...atHub.filter((problem) => !(isByBundle && isUsualOffline(problem))),
  ];
  return {
    name: peer.peer_id,
    display_name: peer.display_name,
    groups: groupsOf(peer),
    state,
    connected: agent.connected,
    address: agent.address,
    transport: agent.transport ?? null,
    limited: last?.report === null,
    version: report?.version ?? agent.version,
    backlog: total("waiting") ?? agent.backlog,
    dead_letters: total("dead_letter") ?? agent.dead_letters,
    waiting: agent.waiting,
    last_contact: agent.last_bundle ?? agent.last_contact,
    reported_at: report && isoTime(last!.reportedAt),
    report_age_ms: report && Math.max(0, Math.round(nowMs - heldAt!)),
    problems: shortList(problems),
    report,
  };
}

function stateOf({ enabled, connected, last_contact, last_bundle }: AgentStatus): SiteState {
  if (!enabled) return "disabled";
  if (connected) return "connected";
  if (last_bundle) return "by_bundle";
  return last_contact === null ? "not_joined" : "offline";
}

function offline({ peer_id: peer, last_error }: AgentStatus, silentMs: number): Problem {
  const cause = `The site was last heard ${formatDuration(Math.max(1000, silentMs))} ago. ${last_error ?? ""}`.trim();
  return fault("site_offline", cause, "Check its power and its network. Its messages are kept at both ends.", { peer });
}

/** All that the heartbeat of a site without reports can tell. */
function heartbeatProblems({ dead_letters: count }: AgentStatus): Problem[] {
  if (!count) return [];
  const nextStep = "See why with `stowline outbox list --status dead_letter` at the site.";
  return [notice("dead_letters", `The outbox holds ${plural(count, "dead letter")}.`, nextStep, { box: "outbox" })];
}
