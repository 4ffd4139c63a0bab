import { OUTCOMES } from "../base/message/own_channels.ts";
import type { Gap } from "../messages/gaps/gap_list.ts";
import { fault, type Problem } from "./problem.ts";

/** Messages that one end acknowledged and no longer has, until an operator clears them. */
export function gapProblems(gaps: readonly Gap[]): Problem[] {
  return gaps.map((gap) => {
    const { box, peer, channel } = gap;
    const { lost, advice } = channel === OUTCOMES ? aboutOutcomes(gap) : aboutMessages(gap);
    const taken = box === "inbox" ? `This node acknowledged ${lost} from ${peer}` : `Peer ${peer} acknowledged ${lost}`;
    const cause = `${taken}, and no longer knows of them. It has gone back in time, as after a restore.`;
    const clear = `Then run \`stowline gap clear --peer ${peer} --channel ${channel}\`, and clear it on ${peer} too.`;
    return fault("gap", cause, `${advice} ${clear}`, { box, peer, channel });
  });
}

function aboutMessages({ channel, first_sequence, last_sequence }: Gap): { lost: string; advice: string } {
  return {
    lost: `the messages of channel ${channel} with sequences ${first_sequence} to ${last_sequence}`,
    advice: "If their sender keeps this channel, it sends them again by itself, and this problem ends. " +
      "Otherwise, find out whether a consumer got them before that, and have their program send them again if not.",
  };
}

function aboutOutcomes({ box, peer }: Gap): { lost: string; advice: string } {
  const [sender, receiver] = box === "inbox" ? ["this node", peer] : [peer, "this node"];
  return {
    lost: "reports of outcomes",
    advice: `This loses no message. Those that ${sender} sent with confirm may show as unconfirmed. ` +
      `If one matters, find out on ${receiver} whether a consumer got it.`,
  };
}
