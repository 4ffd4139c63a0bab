import { StowlineError } from "../base/errors.ts";
import { includesName } from "../base/text/names.ts";
import { nearest, quote } from "../base/text/text.ts";
import { hasScope, type Peer, type PeerResolver } from "./peer.ts";

/** The names of the peer's groups, sorted. */
export function groupsOf(peer: Peer): readonly string[] {
  return peer.groups ?? [];
}

/** Whether the peer is in this group, however its accents were typed. */
function isInGroup(peer: Peer, group: string): boolean {
  return includesName(groupsOf(peer), group);
}

/** Every group's name, sorted. A group exists for as long as a peer is in it. */
export function groupNames(peers: Pick<PeerResolver, "list">): string[] {
  return [...new Set(peers.list().flatMap(groupsOf))].sort();
}

/** The agents in a group, by name, disabled ones included. Throws if there is none. */
export function groupMembers(peers: Pick<PeerResolver, "list">, group: string): Peer[] {
  const inGroup = peers.list().filter((peer) => isInGroup(peer, group));
  const agents = inGroup.filter((peer) => hasScope(peer, "tunnel:connect"));
  if (agents.length > 0) return agents.sort((a, b) => a.peer_id < b.peer_id ? -1 : 1);
  const meant = inGroup.length === 0 && nearest(group, groupNames(peers));
  const advice = meant ? `Did you mean ${meant}?` : "Add one with `stowline peer update NAME --group GROUP`.";
  throw new StowlineError("not_found", `No agent is in the group ${quote(group)}. ${advice}`);
}
