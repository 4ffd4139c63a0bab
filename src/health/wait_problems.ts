import { plural } from "../base/text/text.ts";
import { formatDuration, isoTime } from "../base/text/units.ts";
import type { LaneSummary } from "../messages/mailbox.ts";
import { inboxCause } from "./inbox_causes.ts";
import { laneName, type LaneSurroundings } from "./lane_facts.ts";
import type { ActivityOf, Lanes } from "./lane_notes.ts";
import { outboxCause } from "./outbox_causes.ts";
import type { Box, Problem } from "./problem.ts";
import { waitingIn } from "./status.ts";

/** A lane whose head has waited this long has to have a named cause. */
export const LONG_WAIT_MS = 60_000;

/** One problem for each lane whose head has waited over a minute, in each box the longest wait first. */
export function waitProblems(lanes: Lanes, activityOf: ActivityOf, around: LaneSurroundings, aheadMs = 0): Problem[] {
  const outgoing = longWaiting(lanes.outbox, aheadMs).map((lane) => {
    const why = outboxCause(lane, activityOf("outbox", lane).isMoving, around);
    return aboutLane(why, "outbox", lane, waitingIn([lane]), around.nowMs);
  });
  const incoming = longWaiting(lanes.inbox, aheadMs).map((lane) => {
    const why = inboxCause(lane, activityOf("inbox", lane).isMoving, around);
    return aboutLane(why, "inbox", lane, lane.counts.ready + lane.counts.leased, around.nowMs);
  });
  return [...outgoing, ...incoming];
}

function longWaiting<Lane extends LaneSummary<never>>(lanes: readonly Lane[], aheadMs: number): Lane[] {
  return lanes.filter(({ oldestMs }) => (oldestMs ?? 0) + aheadMs >= LONG_WAIT_MS).sort((a, b) =>
    b.oldestMs! - a.oldestMs!
  );
}

function aboutLane(why: Problem, box: Box, lane: LaneSummary<never>, count: number, nowMs: number): Problem {
  const { peer, channel, consumer, oldestMs } = lane;
  const held = `The ${box} has held ${plural(count, "message")} on ${laneName(box, lane)}${consumer ? "," : ""}`;
  const cause = `${held} for ${count > 1 ? "up to " : ""}${formatDuration(oldestMs!)}. ${why.cause}`;
  const since = isoTime(nowMs - oldestMs!).slice(0, 16).replace("T", " ");
  const datedCause = `${held}${count > 1 ? ", the oldest" : ""} since ${since} UTC. ${why.cause}`;
  return { ...why, about: { box, peer, channel, ...consumer && { consumer }, ...why.about }, cause, datedCause };
}
