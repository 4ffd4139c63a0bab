import { hasCode } from "../base/errors.ts";
import { HUB } from "../base/message/delivery.ts";
import { includesName } from "../base/text/names.ts";
import { isoTime } from "../base/text/units.ts";
import { VERSION } from "../base/version.ts";
import type { Inbox } from "../messages/inbox/inbox.ts";
import type { Outbox } from "../messages/outbox/outbox.ts";
import type { RoomUse } from "../messages/room_use.ts";
import type { Links, LinkState } from "../peers/links.ts";
import { hasScope, type PeerResolver } from "../peers/peer.ts";
import type { DiskUsage } from "../store/space.ts";
import { describeIntegrations, type IntegrationFacts } from "./integration_status.ts";
import type { LaneSurroundings } from "./lane_facts.ts";
import type { LaneNotes, Lanes } from "./lane_notes.ts";
import { describeLink, linkProblems } from "./link_status.ts";
import { lossProblems } from "./loss_problems.ts";
import { expiryProblems, STORE_DAMAGED, unreadable } from "./node_problems.ts";
import { needsAttention, type Problem, problemText, shortList } from "./problem.ts";
import { type AgentStatus, countMessages, type Status, waitingIn } from "./status.ts";
import { waitProblems } from "./wait_problems.ts";

/** All that a status is made from. A part that damage can spoil is a function, so that the rest still shows. */
export interface NodeFacts extends IntegrationFacts {
  readonly role: "hub" | "agent";
  readonly id: string | null;
  readonly running: boolean;
  /** True while this node or another hub of its database runs, so that links are up and messages move. */
  readonly isServed: boolean;
  readonly nowMs: number;
  readonly outbox: Pick<Outbox, "lanes">;
  readonly inbox: Pick<Inbox, "lanes">;
  readonly laneNotes: Pick<LaneNotes, "activity">;
  readonly peers: Pick<PeerResolver, "find" | "list">;
  readonly links: Pick<Links, "all">;
  /** On a hub: when each site wrote the bundle that brought its last report. */
  bundleTimes(): ReadonlyMap<string, number>;
  /** A lane's wait counts as long this much sooner. */
  readonly aheadMs?: number;
  readonly usage: Omit<DiskUsage, "freeBytes"> & { readonly freeBytes: number | null };
  roomUse(): RoomUse | undefined;
  /** What other modules have to report. */
  readonly problemSources: readonly (() => Problem[] | Promise<Problem[]>)[];
}

/** A status, and the lanes that it was counted from. */
export interface NodeReading {
  readonly status: Status;
  readonly lanes: Lanes;
  /** Every problem, of which the status lists only the first of each kind. */
  readonly problems: readonly Problem[];
}

/** The same from inside the node and from a command beside it. With `channels`, it shows only those. */
export async function readNode(facts: NodeFacts, channels?: readonly string[]): Promise<NodeReading> {
  const { role, id, isServed: running, nowMs, peers, usage } = facts;
  const isVisible = ({ channel }: { channel?: string }): boolean =>
    !channel || !channels || includesName(channels, channel);
  const found: Problem[] = [];
  const attempt = async <T>(what: string, read: () => T[] | Promise<T[]>): Promise<T[]> => {
    try {
      return await read();
    } catch (error) {
      // Counts of zero would mislead, from a hub that only cannot reach its cluster.
      if (hasCode(error, "unavailable")) throw error;
      found.push(unreadable(what, error));
      return [];
    }
  };

  const lanes = {
    outbox: (await attempt("The outbox", () => facts.outbox.lanes())).filter(isVisible),
    inbox: (await attempt("The inbox", () => facts.inbox.lanes())).filter(isVisible),
  };
  const links = new Map(await attempt("The state of the links", () => [...facts.links.all()]));
  const agents = role === "hub" ? await attempt("The agents", () => describeAgents(facts, links, lanes)) : undefined;
  const tunnel = describeLink(links.get(HUB), running, nowMs);
  const { integrations, sinks, problems: integrationProblems } = describeIntegrations(facts, running, channels);

  const [room] = await attempt("What takes the room", () => [facts.roomUse()]);

  for (const source of facts.problemSources) found.push(...await attempt("A part of the status", source));
  const isStoreDamaged = found.some(({ kind }) => kind === STORE_DAMAGED);
  const around = { role, running, nowMs, isStoreDamaged, peers, links, sinks };
  const ofLanes = await attempt("The lanes' progress", () => laneProblems(facts, lanes, around));
  const all = [
    ...found,
    ...agents?.flatMap((agent) => linkProblems(agent.peer_id, agent)) ?? linkProblems(HUB, tunnel),
    ...expiryProblems("The hub's certificate", agents ? null : links.get(HUB)?.certificate_expires_at, nowMs),
    ...integrationProblems,
    ...ofLanes,
  ].filter(({ about }) => isVisible(about));
  const problems = shortList(all);

  const status: Status = {
    role,
    id,
    version: VERSION,
    running: facts.running,
    tunnel: agents ? fleetTunnel(agents) : tunnel,
    ...countMessages(lanes.outbox, lanes.inbox, running),
    agents,
    integrations,
    storage: {
      used_bytes: usage.databaseBytes + usage.walBytes + usage.spoolBytes,
      spool_bytes: usage.spoolBytes,
      max_bytes: usage.maxBytes,
      free_bytes: usage.freeBytes,
      by_kind: room?.by_kind,
      largest_lanes: room?.largest_lanes.filter(isVisible),
    },
    problems,
    warnings: problems.filter(needsAttention).map(problemText),
  };
  return { status, lanes, problems: all };
}

function laneProblems({ laneNotes, aheadMs }: NodeFacts, lanes: Lanes, around: LaneSurroundings): Problem[] {
  const activityOf = laneNotes.activity(aheadMs);
  return [...waitProblems(lanes, activityOf, around, aheadMs), ...lossProblems(lanes, activityOf)];
}

function describeAgents(
  { peers, isServed: running, nowMs, bundleTimes }: NodeFacts,
  links: ReadonlyMap<string, LinkState>,
  lanes: Lanes,
): AgentStatus[] {
  const lanesByPeer = Map.groupBy(lanes.outbox, (lane) => lane.peer);
  const bundles = bundleTimes();
  return peers.list().filter((peer) => hasScope(peer, "tunnel:connect")).map(({ peer_id, enabled }) => {
    const link = describeLink(links.get(peer_id), running, nowMs);
    const bundleAt = bundles.get(peer_id) ?? -1;
    const isByBundle = !link.connected && bundleAt >= (links.get(peer_id)?.last_contact ?? 0);
    const waiting = waitingIn(lanesByPeer.get(peer_id) ?? []);
    return { peer_id, enabled, waiting, ...link, ...isByBundle && { last_bundle: isoTime(bundleAt) } };
  });
}

function fleetTunnel(agents: readonly AgentStatus[]): Status["tunnel"] {
  const conflict = agents.find((agent) => agent.conflict)?.conflict ?? null;
  return { connected: agents.some((agent) => agent.connected), last_error: null, conflict };
}
