// Messages that will not be delivered unless someone acts: dead letters and drops.
import { plural } from "../base/text/text.ts";
import type { DeadLetterCause, LaneSummary } from "../messages/mailbox.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { laneName } from "./lane_facts.ts";
import type { ActivityOf, Lanes } from "./lane_notes.ts";
import { type Box, notice, type Problem } from "./problem.ts";

/** The cause stands in for the stored reason, which holds a receiver's or a consumer's own words. */
const DEAD_LETTER_CAUSES: Record<DeadLetterCause, string> = {
  rejected: "was rejected",
  attempts: "failed at every attempt",
  expired: "expired before it was delivered",
  damaged: "is damaged",
  too_large: "is too large for its receiver",
  peer_removed: "was for a peer that has been removed",
  consumer_removed: "was for a consumer that has been removed",
};

/** One problem for each lane that holds dead letters, and for each that has dropped messages within a day. */
export function lossProblems(lanes: Lanes, activityOf: ActivityOf): Problem[] {
  return [
    ...lanes.outbox.flatMap((lane) => deadLetterProblems("outbox", lane)),
    ...lanes.inbox.flatMap((lane) => deadLetterProblems("inbox", lane)),
    ...lanes.outbox.filter((lane) => lane.dropped > 0 && activityOf("outbox", lane).isDropping).map(dropProblem),
  ];
}

function deadLetterProblems(box: Box, lane: LaneSummary<"dead_letter">): Problem[] {
  const { peer, channel, consumer, counts, lastDeadLetterCause } = lane;
  if (counts.dead_letter === 0) return [];
  const held = `The ${box} holds ${plural(counts.dead_letter, "dead letter")} on ${laneName(box, lane)}.`;
  const subject = counts.dead_letter === 1 ? "It" : "The last one";
  const cause = lastDeadLetterCause ? `${held} ${subject} ${DEAD_LETTER_CAUSES[lastDeadLetterCause]}.` : held;
  const whose = consumer === undefined ? "" : ` --consumer ${consumer}`;
  const firstStep = lastDeadLetterCause === "peer_removed"
    ? `To deliver them, first add the peer ${peer} again.`
    : lastDeadLetterCause === "consumer_removed"
    ? `To deliver them, the channel must have the consumer ${consumer} again.`
    : `See why with \`stowline ${box} list --status dead_letter${whose}\`.`;
  const nextStep = `${firstStep} Then run \`stowline ${box} retry${whose}\` or \`stowline ${box} purge${whose}\`.`;
  return [notice("dead_letters", cause, nextStep, { box, peer, channel, ...consumer && { consumer } })];
}

function dropProblem(lane: OutboxLane): Problem {
  const { peer, channel, dropped } = lane;
  const cause = `Within the last day, ${laneName("outbox", lane)} ran out of room and dropped its oldest messages, ` +
    `as drop_oldest allows. It has dropped ${dropped} in all.`;
  const nextStep = "To lose none, give it more room, or clear what holds up its backlog.";
  return notice("messages_dropped", cause, nextStep, { box: "outbox", peer, channel });
}
