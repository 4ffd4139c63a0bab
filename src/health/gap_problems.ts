import type { Gap } from "../messages/gaps/gap_list.ts";
import { fault, type Problem } from "./problem.ts";

/** Messages that one end acknowledged and no longer has, until an operator clears them. */
export function gapProblems(gaps: readonly Gap[]): Problem[] {
  return gaps.map(({ box, peer, channel, first_sequence: first, last_sequence: last }) => {
    const messages = `the messages of channel ${channel} with sequences ${first} to ${last}`;
    const cause = box === "inbox"
      ? `This node acknowledged ${messages} from ${peer}, and no longer knows of them. It has gone back in time, as after a restore.`
      : `Peer ${peer} acknowledged ${messages}, and no longer knows of them. It has gone back in time, as after a restore.`;
    const nextStep = "If their sender keeps this channel, it sends them again by itself, and this problem ends. " +
      "Otherwise, find out whether a consumer got them before that, and have their program send them again if not. " +
      `Then run \`stowline gap clear --peer ${peer} --channel ${channel}\`, and clear it on ${peer} too.`;
    return fault("gap", cause, nextStep, { box, peer, channel });
  });
}
