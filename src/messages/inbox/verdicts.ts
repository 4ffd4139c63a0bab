// A receiver's answers that do not depend on where it stores messages.
import { hasCode, messageOf } from "../../base/errors.ts";
import { decodeContent } from "../../base/message/content.ts";
import type { Message, Verdict } from "../../base/message/delivery.ts";
import { isName } from "../../base/text/names.ts";
import { formatSize } from "../../base/text/units.ts";
import { isSmallOwnMessage, REPLIES } from "../../base/message/own_channels.ts";
import { exceededLimit, type MessageLimits } from "../message_limits.ts";

const MESSAGE_ID = /^[^\p{Cc}\p{Cs}]{1,256}$/u;

/** For a message whose `after` is not in yet. */
export const OUT_OF_TURN: Verdict = {
  kind: "busy",
  reason: "An earlier message on this channel is not in yet.",
  retryAfterMs: 1,
};
const FULL_REASON = "The receiver's store is full.";
/** For a message that the store has no room for now. */
export const FULL: Verdict = { kind: "busy", reason: FULL_REASON, retryAfterMs: 1000 };
/** For any other trouble of the receiver's. */
export const UNAVAILABLE: Verdict = {
  kind: "busy",
  reason: "The receiver cannot store messages now.",
  retryAfterMs: 2000,
};

/** For a channel that has reached its own limit at the receiver. */
export function channelFull(channel: string, maxBytes: number): Verdict {
  const reason = `${FULL_REASON} The limit is the max_bytes of its channel ${channel}: ${formatSize(maxBytes)}.`;
  return { kind: "busy", reason, retryAfterMs: 1000 };
}

/** `FULL` if the error says that the store is. Any other error is thrown on. */
export function verdictIfFull(error: unknown): Verdict {
  if (hasCode(error, "store_full")) return FULL;
  throw error;
}

/** True if a receiver takes this text as an id. */
export function isMessageId(id: string): boolean {
  return MESSAGE_ID.test(id);
}

/** The verdict that makes a message a dead letter at its sender. */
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
    // The limit is for users' payloads, and of the own channels only a reply carries one.
    const isExempt = channel !== REPLIES && isSmallOwnMessage(channel, size);
    const exceeded = exceededLimit(content, isExempt ? 0 : size, limits);
    return exceeded ? rejected(`The receiver refused it. ${exceeded}`) : size;
  } catch (error) {
    return rejected(`The receiver cannot parse it. ${messageOf(error)}`);
  }
}
