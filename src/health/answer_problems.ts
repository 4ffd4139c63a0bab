// What far consumers have refused, and what nodes could not tell each other.
import { CONFIGS, OUTCOMES } from "../base/message/own_channels.ts";
import { plural } from "../base/text/text.ts";
import { formatSize } from "../base/text/units.ts";
import type { LaneRefusals } from "../messages/outcomes/refusals.ts";
import type { HeldReports } from "../messages/outcomes/report_queue.ts";
import type { TroubledOwnLane } from "../messages/own/dead_letters.ts";
import { laneName } from "./lane_facts.ts";
import { notice, type Problem } from "./problem.ts";

/** One problem for each lane with messages that were refused at the far end. */
export function refusalProblems(lanes: readonly LaneRefusals[]): Problem[] {
  return lanes.map(({ peer, channel, count }) => {
    const cause = `Within the last week, the far consumer or sink refused ${plural(count, "message")} on ` +
      `${laneName("outbox", { peer, channel })}.`;
    const nextStep = "See why with `stowline outbox refusals`. " +
      `Then send again, or run \`stowline inbox retry\` on ${peer}.`;
    return notice("messages_refused", cause, nextStep, { box: "outbox", peer, channel });
  });
}

/** One problem for each peer that has not taken the outcomes of its messages. */
export function heldReportProblems(peers: readonly HeldReports[]): Problem[] {
  return peers.map(({ peer, waiting, bytes }) => {
    const cause = `The outbox holds ${plural(waiting, "outcome report")} (${formatSize(bytes)}) that ${peer} has not ` +
      "acknowledged, the oldest for over a minute. Until then, its messages show as waiting there.";
    const nextStep = `Check the link to ${peer}, or exchange bundles with it in both directions.`;
    return notice("outcomes_held", cause, nextStep, { box: "outbox", peer, channel: OUTCOMES });
  });
}

/** One problem for each own channel that has dead letters, or waits for a peer that no longer understands it. */
export function ownLaneProblems(lanes: readonly TroubledOwnLane[]): Problem[] {
  return lanes.map(({ box, peer, channel, waiting, dead_letters }) => {
    const holds = (what: string): string => `The ${box} holds ${what} on ${laneName(box, { peer, channel })}`;
    const about = { box, peer, channel };
    if (dead_letters === 0 && channel === CONFIGS) {
      const cause = `A config waits for ${peer}, whose release takes none from a hub.`;
      return notice("own_messages_held", cause, "Upgrade the site by hand once. It then gets the config.", about);
    }
    if (dead_letters === 0) {
      const cause = `${holds(plural(waiting, "message"))}, which that peer's release does not understand.`;
      const purge = `stowline outbox purge --channel ${channel} --status pending`;
      return notice("own_messages_held", cause, `Upgrade ${peer}, or discard them with \`${purge}\`.`, about);
    }
    const cause = `${holds(plural(dead_letters, "dead letter"))}, which the two nodes use among themselves.`;
    const nextStep = `See why with \`stowline ${box} list --channel ${channel}\`. They are removed within a day.`;
    return notice("own_messages_failed", cause, nextStep, about);
  });
}
