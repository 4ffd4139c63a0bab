import { HUB } from "../../base/message/delivery.ts";
import { StowlineError } from "../../base/errors.ts";
import { composed } from "../../base/text/names.ts";
import { quote } from "../../base/text/text.ts";
import { groupMembers } from "../../peers/groups.ts";
import { hasScope, mayUse, type Peer, type PeerResolver } from "../../peers/peer.ts";
import { toMany } from "./groups/group_send.ts";
import type { NewMessage } from "./outbox.ts";

/** The fields of a message that say who gets it. */
export type MessageAddress = Pick<NewMessage, "peer" | "group">;

/** Who gets a message that names `to`, `to_group` or neither. A group is looked up only when the message is stored. */
export function addressOf(
  role: "hub" | "agent",
  peers: Pick<PeerResolver, "find" | "list">,
  { to, toGroup }: { readonly to?: string; readonly toGroup?: string },
  channel: string,
): MessageAddress {
  if (!toGroup) return { peer: receiverOf(role, peers, to, channel) };
  if (role === "agent") throw forHubOnly("to_group");
  if (to) throw new StowlineError("invalid_request", "Give either `to` or `to_group`, and not both.");
  return toMany(composed(toGroup), () => groupMembers(peers, toGroup).map((peer) => nameIfAllowed(peer, channel)));
}

/** The peer that a message is queued for: on an agent its hub, and on a hub the agent that `to` names. */
export function receiverOf(
  role: "hub" | "agent",
  peers: Pick<PeerResolver, "find">,
  to: string | undefined,
  channel: string,
): string {
  if (role === "agent") {
    if (!to) return HUB;
    throw forHubOnly("to");
  }
  if (!to) {
    throw new StowlineError(
      "invalid_request",
      "A hub needs `to`: the name of the agent that should get the message. For a group, give `to_group`.",
    );
  }
  const peer = peers.find(to);
  if (!peer || !hasScope(peer, "tunnel:connect")) {
    throw new StowlineError("not_found", `There is no agent ${quote(to)}. See \`stowline peer list\`.`);
  }
  return nameIfAllowed(peer, channel);
}

function forHubOnly(field: string): StowlineError {
  return new StowlineError(
    "invalid_request",
    `\`${field}\` is for a hub only: an agent sends everything to its hub. Leave it out.`,
  );
}

function nameIfAllowed(peer: Peer, channel: string): string {
  if (mayUse(peer, "channel", channel)) return peer.peer_id;
  throw new StowlineError(
    "forbidden",
    `Agent ${peer.peer_id} may not use channel ${quote(channel)}. Add it to the peer's resources.`,
  );
}
