// The JSON of kept messages, which is the same in the API and on the command line.
import * as v from "valibot";
import { replayedIdOf } from "../../base/message/replay.ts";
import { about, COUNT, listOf, named, type Shape, TEXT, TIME } from "../../base/shapes.ts";
import { isoTime } from "../../base/text/units.ts";
import { outcomeJson } from "../outcomes/outcome.ts";
import { OUTCOME_FIELDS } from "../outcomes/outcome_fields.ts";
import { DIRECTIONS } from "./filter_text.ts";
import { HISTORY_STATUSES, type HistoryPage, type KeptMessage, type TracedMessage, TRAIL_STEPS } from "./history.ts";

const OF_HEADING = about("Null if the message is damaged.", v.nullable(TEXT));
const KEPT_FIELDS = {
  message_id: TEXT,
  direction: v.picklist(Object.values(DIRECTIONS)),
  from: v.optional(about("The sender of a received message.", TEXT)),
  to: v.optional(about("The receiver of a sent message.", TEXT)),
  type: OF_HEADING,
  channel: TEXT,
  sequence: COUNT,
  status: v.picklist(HISTORY_STATUSES),
  size: COUNT,
  created_at: about("When this node took it in.", TIME),
  updated_at: about("The time of the last step of its trail.", TIME),
  correlation_id: OF_HEADING,
  content_type: OF_HEADING,
  metadata: v.nullable(v.record(v.string(), TEXT)),
  replay_of: about("For a replay: the id of the message that it repeats.", v.nullable(TEXT)),
  ...OUTCOME_FIELDS,
};
const KEPT_MESSAGE = named("KeptMessage", v.object(KEPT_FIELDS));
const TRAIL_ENTRY = v.object({
  step: v.picklist(TRAIL_STEPS),
  at: TIME,
  consumer: v.nullable(TEXT),
  sink: v.nullable(TEXT),
  detail: about("An error, the answer of a sink's far side, or the id of a replay.", v.nullable(TEXT)),
  times: about("Above 1 for a wait that was repeated.", COUNT),
});

/** The schema of `pageJson`. */
export const HISTORY_PAGE = named(
  "HistoryPage",
  v.object({ messages: listOf(KEPT_MESSAGE), next: about("The cursor of the next page.", v.nullable(TEXT)) }),
);
/** The schema of `tracedJson`. */
export const TRACED_MESSAGE = named(
  "TracedMessage",
  v.object({ ...KEPT_FIELDS, trail: listOf(TRAIL_ENTRY) }),
);

/** A page of a listing. */
export function pageJson({ messages, next }: HistoryPage): Shape<typeof HISTORY_PAGE> {
  return { messages: messages.map(keptJson), next: next ?? null };
}

/** A message with its trail. */
export function tracedJson(message: TracedMessage): Shape<typeof TRACED_MESSAGE> {
  const trail = message.trail.map((entry) => ({ ...entry, at: isoTime(entry.at) }));
  return { ...keptJson(message), trail };
}

function keptJson(message: KeptMessage): Shape<typeof KEPT_MESSAGE> {
  const { id, box, peer, channel, sequence, status, size, createdAt, updatedAt, heading } = message;
  return {
    message_id: id,
    direction: DIRECTIONS[box],
    ...box === "inbox" ? { from: peer } : { to: peer },
    type: heading?.type ?? null,
    channel,
    sequence,
    status,
    size,
    created_at: isoTime(createdAt),
    updated_at: isoTime(updatedAt),
    correlation_id: heading?.correlationId ?? null,
    content_type: heading?.contentType ?? null,
    metadata: heading?.metadata ?? null,
    replay_of: replayedIdOf(heading) ?? null,
    ...outcomeJson(message.outcome),
  };
}
