import { HUB } from "../../base/message/delivery.ts";
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import { hasScope, mayUse, type PeerResolver } from "../../peers/peer.ts";

/** The peer that a message is queued for: on an agent its hub, and on a hub the agent that `to` names. */
export function receiverOf(
  role: "hub" | "agent",
  peers: Pick<PeerResolver, "find">,
  to: string | undefined,
  channel: string,
): string {
  if (role === "agent") {
    if (!to) return HUB;
    throw new StowlineError(
      "invalid_request",
      "`to` is for a hub only: an agent sends everything to its hub. Leave it out.",
    );
  }
  if (!to) {
    throw new StowlineError("invalid_request", "A hub needs `to`: the name of the agent that should get the message.");
  }
  const peer = peers.find(to);
  if (!peer || !hasScope(peer, "tunnel:connect")) {
    throw new StowlineError("not_found", `There is no agent ${quote(to)}. See \`stowline peer list\`.`);
  }
  if (mayUse(peer, "channel", channel)) return peer.peer_id;
  throw new StowlineError(
    "forbidden",
    `Agent ${to} may not use channel ${quote(channel)}. Add it to the peer's resources.`,
  );
}
