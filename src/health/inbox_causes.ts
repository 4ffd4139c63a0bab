// Why an incoming lane waits.
import { RESERVED_PREFIX } from "../base/message/delivery.ts";
import { channelsOf, isSinkFor } from "../integration_settings/integration.ts";
import type { InboxLane } from "../messages/inbox/inbox.ts";
import { draining, LANE_DAMAGED, type LaneSurroundings, NODE_STOPPED } from "./lane_facts.ts";
import { fault, notice, type Problem } from "./problem.ts";

// A consumer that has not come back this long after its claim ended is gone.
const CONSUMER_GONE_MS = 60_000;

/** The first thing that has to change before the lane can move. Its caller says which lane it is about. */
export function inboxCause(lane: InboxLane, isMoving: boolean, around: LaneSurroundings): Problem {
  if (lane.channel.startsWith(RESERVED_PREFIX)) {
    const nextStep = `Nothing needs doing. \`stowline receive --channel ${lane.channel}\` reads them.`;
    return notice("site_events", "They are a site's reports about itself, which no sink takes.", nextStep);
  }
  if (!around.running) return NODE_STOPPED;
  if (isMoving) return draining("Nothing needs doing, unless it grows: then the consumer is too slow for the traffic.");
  if (around.isStoreDamaged) return LANE_DAMAGED;
  const sinks = sinksOf(lane, around);
  return sinkCause(sinks) ?? claimCause(lane) ?? absenceCause(lane, sinks);
}

/** A sink that names no channel takes those that no other sink of its consumer names. */
function sinksOf({ channel, consumer }: InboxLane, around: LaneSurroundings): LaneSurroundings["sinks"] {
  const sinks = around.sinks.filter((sink) => isSinkFor(sink, consumer));
  const naming = sinks.filter((sink) => channelsOf(sink).includes(channel));
  return naming.length > 0 ? naming : sinks.filter((sink) => channelsOf(sink).length === 0);
}

function sinkCause(sinks: LaneSurroundings["sinks"]): Problem | undefined {
  const sink = sinks.find(({ state }) => state === "failing") ?? sinks.find(({ state }) => state === "running");
  if (!sink) return undefined;
  const about = { integration: sink.name };
  if (sink.state === "failing") {
    const nextStep = `Mend what \`stowline integration show ${sink.name}\` reports. They then leave by themselves.`;
    return fault("sink_failing", `The sink ${sink.name} is failing.`, nextStep, about);
  }
  const cause = `The sink ${sink.name} runs, but has not finished the first one.`;
  return fault("sink_stalled", cause, "Check that the system it delivers to answers.", about);
}

function claimCause({ headClaim, counts }: InboxLane): Problem | undefined {
  const recent = headClaim && headClaim.endsInMs > -CONSUMER_GONE_MS ? headClaim : undefined;
  if (recent?.isLease ?? counts.leased > 0) {
    const cause = "A consumer takes a lease on the first one, and does not ack it.";
    return fault("consumer_not_acking", cause, "Check that consumer: it has to ack or nack each message it claims.");
  }
  if (!recent) return undefined;
  const cause = "A consumer gave the first one back with a nack, and is backing off.";
  return fault("consumer_backing_off", cause, "Read that consumer's log for its reason.");
}

function absenceCause({ channel, consumer }: InboxLane, [idle]: LaneSurroundings["sinks"]): Problem {
  if (idle?.state === "stopped") {
    const nextStep = "`stowline integration list` says which hub it needs.";
    return fault("sink_without_hub", `The sink ${idle.name} runs on no hub.`, nextStep, { integration: idle.name });
  }
  if (idle) {
    const nextStep = `Run \`stowline integration enable ${idle.name}\`.`;
    return fault("sink_disabled", `The sink ${idle.name} is disabled.`, nextStep, { integration: idle.name });
  }
  if (consumer !== undefined) {
    const nextStep = `Start it, give a sink the setting consumer=${consumer}, or read them with ` +
      `\`stowline receive --channel ${channel} --consumer ${consumer}\`.`;
    return fault("no_consumer", `Nothing claims as ${consumer}.`, nextStep);
  }
  const nextStep = `Start its consumer, add a sink, or read them with \`stowline receive --channel ${channel}\`.`;
  return fault("no_consumer", "No consumer takes them.", nextStep);
}
