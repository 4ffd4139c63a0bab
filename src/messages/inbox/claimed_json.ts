// The JSON of a claimed message, which is the same in the API, on the command line and in a webhook's batch.
import * as v from "valibot";
import { replayedIdOf } from "../../base/message/replay.ts";
import { about, COUNT, TEXT } from "../../base/shapes.ts";
import { expectsReply } from "../requests/request.ts";
import type { ClaimedMessage } from "./inbox.ts";

/** The schema of `claimedJson`. */
export const CLAIMED_FIELDS = v.object({
  message_id: TEXT,
  from: TEXT,
  type: TEXT,
  channel: TEXT,
  sequence: COUNT,
  correlation_id: TEXT,
  content_type: TEXT,
  metadata: v.record(v.string(), TEXT),
  attempt: about("1 unless consumers have failed on it before.", COUNT),
  size: COUNT,
  expects_reply: v.optional(about("True for a request, and else absent. Answer it in place of an ack.", v.boolean())),
  reply_within_ms: v.optional(about("For a request: how long its sender still waits, from the claim on.", COUNT)),
  replay_of: v.optional(about("Set on a replay: the id of the message that it repeats.", TEXT)),
  consumer: v.optional(about("Whose copy it is, in a channel that has consumers.", TEXT)),
  unordered: v.optional(about("Present if its channel is unordered.", v.literal(true))),
});

/** A claimed message as its consumer sees it, without the receipt and the payload. */
export function claimedJson(
  { id, from, channel, sequence, attempt, heading, size, consumer, isUnordered, expiresInMs }: ClaimedMessage,
): v.InferOutput<typeof CLAIMED_FIELDS> {
  const { type, correlationId: correlation_id, contentType: content_type, metadata } = heading;
  const replayOf = replayedIdOf(heading);
  return {
    message_id: id,
    from,
    type,
    channel,
    sequence,
    correlation_id,
    content_type,
    metadata,
    attempt,
    size,
    ...expectsReply(heading) && { expects_reply: true, reply_within_ms: expiresInMs },
    ...replayOf && { replay_of: replayOf },
    ...consumer && { consumer },
    ...isUnordered && { unordered: true },
  };
}
