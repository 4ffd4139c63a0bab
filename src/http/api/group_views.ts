// A send to a group, as the API answers it and the command line prints it.
import * as v from "valibot";
import { about, COUNT, listOf, named, TEXT } from "../../base/shapes.ts";
import { isoTime } from "../../base/text/units.ts";
import { OUTBOX_STATUSES } from "../../messages/mailbox.ts";
import { deliveredCount, type GroupSendState, outcomeCounts } from "../../messages/outbox/groups/group_send.ts";
import { outcomeJson } from "../../messages/outcomes/outcome.ts";
import { OUTCOME_FIELDS } from "../../messages/outcomes/outcome_fields.ts";

/** The schema of `groupSendJson`. */
export const GROUP_SEND = named(
  "GroupSend",
  v.object({
    group: TEXT,
    channel: TEXT,
    created_at: TEXT,
    members: about("How many agents it was stored for.", COUNT),
    delivered: about("How many of them have it.", COUNT),
    consumed: v.optional(about("Only with `confirm`: at how many it was consumed.", COUNT)),
    refused: v.optional(about("Only with `confirm`: at how many it stands refused.", COUNT)),
    messages: listOf(v.object({
      to: TEXT,
      message_id: TEXT,
      sequence: COUNT,
      status: about("`gone` if it was purged or dropped, or is forgotten.", v.picklist([...OUTBOX_STATUSES, "gone"])),
      reason: v.nullable(TEXT),
      ...OUTCOME_FIELDS,
    })),
  }),
);

/** A send to a group, with what became of each member's message. */
export function groupSendJson(send: GroupSendState): v.InferOutput<typeof GROUP_SEND> {
  return {
    group: send.group,
    channel: send.channel,
    created_at: isoTime(send.createdAt),
    members: send.members.length,
    delivered: deliveredCount(send),
    ...outcomeCounts(send),
    messages: send.members.map(({ to, id, outcome, ...state }) => ({
      to,
      message_id: id,
      ...state,
      ...outcomeJson(outcome),
    })),
  };
}
