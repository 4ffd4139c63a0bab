// The fields with which a program chooses messages of the history.
import * as v from "valibot";
import { about } from "../../base/shapes.ts";
import { isUnfiltered, parseFilter } from "../../messages/history/filter_text.ts";
import type { HistoryFilter } from "../../messages/history/history.ts";
import { invalid } from "../server/responses.ts";
import { countParameter, flagField, textField } from "./fields.ts";

const MAX_LIMIT = 1000;
const LIMIT_ADVICE = `limit must be a whole number from 1 to ${MAX_LIMIT}.`;
const METADATA_ADVICE = "metadata must be an object of strings.";
const TIME_FORMS = "A time in ISO 8601, in UTC unless it has an offset, or an age such as 2h.";

const text = (name: string, description: string): v.GenericSchema<string | null | undefined> =>
  v.nullish(about(description, textField(name)));
/** Tells apart the messages that have one id. */
export const PEERS = { from: text("from", "Received from this peer."), to: text("to", "Sent to this peer.") };
const FILTERS = {
  channel: text("channel", "On this channel."),
  ...PEERS,
  direction: text("direction", "sent or received."),
  type: text("type", "Of this type."),
  correlation_id: text("correlation_id", "With this correlation id."),
  since: text("since", `Taken in by this node at this time or later. ${TIME_FORMS}`),
  until: text("until", "Taken in before this time."),
};
/** A search in a URL. */
export const LIST_QUERY = v.strictObject({
  ...FILTERS,
  id: text("id", "With this message id."),
  meta: text("meta", "KEY=VALUE: with this metadata. It may be repeated."),
  limit: v.optional(
    v.pipe(countParameter(LIMIT_ADVICE), v.minValue(1, LIMIT_ADVICE), v.maxValue(MAX_LIMIT, LIMIT_ADVICE)),
  ),
  cursor: text("cursor", "The `next` of the page before."),
});
/** A search in JSON. */
export const SELECTION_FIELDS = v.strictObject({
  ...FILTERS,
  ids: v.nullish(v.array(textField("Each id"), "ids must be a list of message ids.")),
  // A record's schema would drop a key such as `constructor`, and so widen the filter.
  metadata: v.nullish(about("With all of this metadata: an object of strings.", v.unknown())),
});
const CHANGE_FIELDS = {
  ...SELECTION_FIELDS.entries,
  all: v.nullish(about("Needed if there is no filter.", flagField("all")), false),
  dry_run: v.nullish(about("Count, and change nothing.", flagField("dry_run")), false),
};
export const PURGE_FIELDS = v.strictObject(CHANGE_FIELDS);
export const REPLAY_FIELDS = v.strictObject({
  ...CHANGE_FIELDS,
  consumer: text("consumer", "Only this consumer gets them."),
});

/** The filter that some fields stand for. */
export function filterOf(fields: v.InferOutput<typeof SELECTION_FIELDS>, nowMs: number): HistoryFilter {
  return parseFilter({ ...fields, metadata: checkMetadata(fields.metadata) }, nowMs);
}

/** The same for a replay or a purge, which takes every message only if it says so. */
export function chosenBy(
  fields: v.InferOutput<typeof PURGE_FIELDS> & { consumer?: string | null },
  nowMs: number,
): HistoryFilter {
  const filter = filterOf(fields, nowMs);
  if (isUnfiltered(filter) && !fields.all && !fields.consumer) throw invalid('Give a filter, or send {"all": true}.');
  return filter;
}

function checkMetadata(given: unknown): Record<string, string> | undefined {
  if (given === undefined || given === null) return undefined;
  const isObject = typeof given === "object" && !Array.isArray(given);
  if (isObject && Object.values(given).every((value) => typeof value === "string")) {
    return given as Record<string, string>;
  }
  throw invalid(METADATA_ADVICE);
}
