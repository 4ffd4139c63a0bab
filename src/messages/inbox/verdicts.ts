// A receiver's answers that do not depend on where it stores messages.
import { decodeContent } from "../../base/message/content.ts";
import type { Message, Verdict } from "../../base/message/delivery.ts";
import { messageOf } from "../../base/errors.ts";
import { isName } from "../../base/text/names.ts";
import { exceededLimit, type MessageLimits } from "../message_limits.ts";

const MESSAGE_ID = /^[^\p{Cc}\p{Cs}]{1,256}$/u;

export const OUT_OF_TURN: Verdict = {
  kind: "busy",
  reason: "An earlier message on this channel is not in yet.",
  retryAfterMs: 1,
};
export const FULL: Verdict = { kind: "busy", reason: "The receiver's store is full.", retryAfterMs: 1000 };
export const UNAVAILABLE: Verdict = {
  kind: "busy",
  reason: "The receiver cannot store messages now.",
  retryAfterMs: 2000,
};

export function isMessageId(id: string): boolean {
  return MESSAGE_ID.test(id);
}

export function rejected(reason: string): Verdict {
  return { kind: "rejected", reason };
}

/** The payload's size, or the rejection of a message that no retry could mend. */
export function examine(
  channel: string,
  message: Message,
  limits: MessageLimits,
  largeSize?: number,
): number | Verdict {
  if (message.series === undefined && !isMessageId(message.id)) {
    return rejected("A message id has 1 to 256 characters, and no control character.");
  }
  if (!isName(channel)) return rejected("A channel's name has up to 128 letters, digits and _ . @ -.");
  try {
    const content = decodeContent(message.content);
    const size = largeSize ?? content.payload.length;
    const exceeded = exceededLimit(content, size, limits);
    return exceeded ? rejected(`The receiver refused it. ${exceeded}`) : size;
  } catch (error) {
    return rejected(`The receiver cannot parse it. ${messageOf(error)}`);
  }
}
