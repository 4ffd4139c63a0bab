// Why an outgoing lane waits.
import type { Verdict } from "../base/message/delivery.ts";
import { FULL, UNAVAILABLE } from "../messages/inbox/verdicts.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { NEVER_CONNECTED } from "../peers/links.ts";
import { hasScope, mayUse } from "../peers/peer.ts";
import { draining, LANE_DAMAGED, type LaneSurroundings, NODE_STOPPED } from "./lane_facts.ts";
import { fault, notice, type Problem } from "./problem.ts";

/** The first thing that has to change before the lane can move. Its caller says which lane it is about. */
export function outboxCause(lane: OutboxLane, isMoving: boolean, around: LaneSurroundings): Problem {
  const barred = around.role === "hub" ? peerCause(lane, around) : undefined;
  if (barred) return barred;
  if (!around.running) return NODE_STOPPED;
  return linkCause(lane, around) ?? receiverCause(lane, isMoving, around);
}

function peerCause({ peer: name, channel }: OutboxLane, { peers }: LaneSurroundings): Problem | undefined {
  const peer = peers.find(name);
  const orPurge = `or discard them with \`stowline outbox purge --to ${name} --channel ${channel} --status pending\`.`;
  if (!peer || !hasScope(peer, "tunnel:connect")) {
    return fault("peer_removed", `There is no agent ${name} any more.`, `Add that agent again, ${orPurge}`);
  }
  if (!peer.enabled) {
    return fault("peer_disabled", `Agent ${name} is disabled.`, `Run \`stowline peer enable ${name}\`, ${orPurge}`);
  }
  if (mayUse(peer, "channel", channel)) return undefined;
  const nextStep = `Add the channel to its resources with \`stowline peer update ${name}\`, ${orPurge}`;
  return fault("channel_forbidden", `Agent ${name} may not use this channel.`, nextStep);
}

function linkCause({ peer }: OutboxLane, { role, links }: LaneSurroundings): Problem | undefined {
  const { connected, last_contact, last_error } = links.get(peer) ?? NEVER_CONNECTED;
  if (connected) return undefined;
  const orBundle = "A site with no link takes them in a bundle, from `stowline export`.";
  if (role === "agent") {
    const cause = `The link to the hub is down. ${last_error ?? ""}`.trim();
    return fault("link_down", cause, "They leave when it is back. `stowline doctor` finds where it breaks.");
  }
  if (last_contact === null) {
    const nextStep = `Run \`stowline join\` at the site with its join token, and start the agent. ${orBundle}`;
    return fault("peer_never_joined", `Agent ${peer} has never connected.`, nextStep);
  }
  const nextStep = "They leave when it is back. Run `stowline doctor` at the site.";
  return fault("link_down", `The link to agent ${peer} is down.`, nextStep);
}

/** It never quotes the receiver's reason, which may be another program's words about the payload. */
function receiverCause(lane: OutboxLane, isMoving: boolean, { role, isStoreDamaged }: LaneSurroundings): Problem {
  const { headReason, isHeadLarge, counts } = lane;
  const receiver = role === "agent" ? "The hub" : `Agent ${lane.peer}`;
  if (cameWith(FULL, headReason)) {
    const nextStep = "Run `stowline status` there. Consume what waits in its inbox, or give it more room.";
    return (isMoving ? notice : fault)(
      "receiver_full",
      `${receiver} has no room for them: its store or this channel is full.`,
      nextStep,
    );
  }
  if (isMoving) return draining("Nothing needs doing, unless it grows: then the link is too slow for the traffic.");
  if (isStoreDamaged) return LANE_DAMAGED;
  if (cameWith(UNAVAILABLE, headReason)) {
    return fault("receiver_failing", `${receiver} cannot store messages now.`, "Run `stowline status` there.");
  }
  if (isHeadLarge && counts.in_flight > 0) {
    return notice("sending_large_message", "A large message is on its way.", "Nothing needs doing.");
  }
  if (headReason !== undefined || counts.retryable > 0) {
    const nextStep = `See its reason with \`stowline outbox list --channel ${lane.channel}\`.`;
    return fault("backing_off", `${receiver} turned the first one away, and this node is backing off.`, nextStep);
  }
  const nextStep = "Run `stowline status` there, and read its log. A very slow link can also cause this.";
  return fault("unanswered", `${receiver} is connected, but has not acknowledged the first one.`, nextStep);
}

/** Whether a stored reason came with this verdict. The wire has no code for it, only the words. */
function cameWith(verdict: Verdict, reason: string | undefined): boolean {
  return "reason" in verdict && reason !== undefined && reason.startsWith(verdict.reason);
}
