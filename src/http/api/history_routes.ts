import * as v from "valibot";
import { MIB } from "../../base/bytes/bytes.ts";
import { about, COUNT, FLAG, named } from "../../base/shapes.ts";
import type { Clock } from "../../base/time/clock.ts";
import { type FilterText, isUnfiltered, parseFilter, parseMetadata } from "../../messages/history/filter_text.ts";
import type { History, HistoryFilter } from "../../messages/history/history.ts";
import { HISTORY_PAGE, pageJson, TRACED_MESSAGE, tracedJson } from "../../messages/history/history_json.ts";
import { allowedNames, type Peer } from "../../peers/peer.ts";
import { invalid, json, octets } from "../server/responses.ts";
import { checkResource } from "./access_control.ts";
import { countParameter, flagField, textField } from "./fields.ts";
import { BYTES, jsonAnswer } from "./route.ts";
import type { Router } from "./router.ts";

const LIMIT = { fallback: 100, max: 1000 };
const LIMIT_ADVICE = `limit must be a whole number from 1 to ${LIMIT.max}.`;
const METADATA_ADVICE = "metadata must be an object of strings.";
// What a search or the download of a payload holds at any one time.
const WORKING_BYTES = MIB;
const TIME_FORMS = "A time in ISO 8601, in UTC unless it has an offset, or an age such as 2h.";

const text = (name: string, description: string): v.GenericSchema<string | null | undefined> =>
  v.nullish(about(description, textField(name)));
const PEERS = { from: text("from", "Received from this peer."), to: text("to", "Sent to this peer.") };
const FILTERS = {
  channel: text("channel", "On this channel."),
  ...PEERS,
  direction: text("direction", "sent or received."),
  type: text("type", "Of this type."),
  correlation_id: text("correlation_id", "With this correlation id."),
  since: text("since", `Taken in by this node at this time or later. ${TIME_FORMS}`),
  until: text("until", "Taken in before this time."),
};
const LIST_QUERY = v.strictObject({
  ...FILTERS,
  id: text("id", "With this message id."),
  meta: text("meta", "KEY=VALUE: with this metadata. It may be repeated."),
  limit: v.optional(
    v.pipe(countParameter(LIMIT_ADVICE), v.minValue(1, LIMIT_ADVICE), v.maxValue(LIMIT.max, LIMIT_ADVICE)),
  ),
  cursor: text("cursor", "The `next` of the page before."),
});
const CHANGE_FIELDS = {
  ...FILTERS,
  ids: v.nullish(v.array(textField("Each id"), "ids must be a list of message ids.")),
  // A record's schema would drop a key such as `constructor`, and so widen the filter.
  metadata: v.nullish(about("With all of this metadata: an object of strings.", v.unknown())),
  all: v.nullish(about("Needed if there is no filter.", flagField("all")), false),
  dry_run: v.nullish(about("Count, and change nothing.", flagField("dry_run")), false),
};
const PURGE_FIELDS = v.strictObject(CHANGE_FIELDS);
const REPLAY_FIELDS = v.strictObject({ ...CHANGE_FIELDS, consumer: text("consumer", "Only this consumer gets them.") });
const MATCHED = about("How many messages the filter found.", COUNT);

/** Adds the routes that search the history, and replay and purge its messages. */
export function addHistoryRoutes(router: Router, open: () => Promise<History>, clock: Clock): void {
  const within = (peer: Peer, filter: HistoryFilter): HistoryFilter => {
    if (filter.channel) checkResource(peer, "channel", filter.channel);
    return { ...filter, allowedChannels: allowedNames(peer, "channel") };
  };
  const filterOf = (peer: Peer, fields: FilterText): HistoryFilter => within(peer, parseFilter(fields, clock.wallMs()));
  const chosenBy = (peer: Peer, fields: v.InferOutput<typeof PURGE_FIELDS>, isNarrowed = false): HistoryFilter => {
    const filter = parseFilter({ ...fields, metadata: checkMetadata(fields.metadata) }, clock.wallMs());
    if (isUnfiltered(filter) && !fields.all && !isNarrowed) throw invalid('Give a filter, or send {"all": true}.');
    return within(peer, filter);
  };

  router.add({
    id: "listHistory",
    method: "GET",
    path: "/v1/history",
    scopes: ["history:read"],
    summary: "Find messages in the history",
    description: "Only channels with `keep` have a history. A message must pass every filter that is given.",
    query: LIST_QUERY,
    answers: { 200: jsonAnswer("A page of messages, the newest first.", HISTORY_PAGE) },
  }, async (call) => {
    const { id, limit = LIMIT.fallback, cursor, ...fields } = call.query();
    const metadata = parseMetadata(new URL(call.c.req.url).searchParams.getAll("meta").filter(Boolean));
    const filter = filterOf(call.peer(), { ...fields, metadata, ids: id ? [id] : undefined });
    await call.memory.take(WORKING_BYTES);
    return json(pageJson(await (await open()).list(filter, limit, cursor ?? undefined)));
  });

  router.add(
    {
      id: "getHistory",
      method: "GET",
      path: "/v1/history/:id",
      scopes: ["history:read"],
      summary: "Show a kept message with its trail",
      query: v.strictObject(PEERS),
      answers: { 200: jsonAnswer("The message, and all that happened to it on this node.", TRACED_MESSAGE) },
    },
    async (call) => json(tracedJson(await (await open()).trace(call.param("id"), filterOf(call.peer(), call.query())))),
  );

  router.add({
    id: "getHistoryPayload",
    method: "GET",
    path: "/v1/history/:id/payload",
    scopes: ["history:payload"],
    summary: "Read a kept message's payload, which is audited",
    query: v.strictObject(PEERS),
    answers: { 200: { description: "The payload.", body: BYTES } },
  }, async (call) => {
    await call.memory.take(WORKING_BYTES);
    const peer = call.peer();
    const { chunks, size } = await (await open()).reveal(call.param("id"), filterOf(peer, call.query()), actorOf(peer));
    return octets(chunks, size);
  });

  router.add({
    id: "replayHistory",
    method: "POST",
    path: "/v1/history/replay",
    scopes: ["history:replay"],
    summary: "Deliver kept messages again",
    description: "Each replay has a new id, and names the first in `replay_of`. A repeated request replays them again.",
    fields: REPLAY_FIELDS,
    answers: {
      200: jsonAnswer(
        "They are on disk.",
        named("Replayed", v.object({ matched: MATCHED, replayed: COUNT, dry_run: FLAG })),
      ),
    },
  }, async (call) => {
    const fields = await call.fields();
    const peer = call.peer();
    const change = { actor: actorOf(peer), dryRun: fields.dry_run, consumer: fields.consumer ?? undefined };
    const { matched, changed } = await (await open()).replay(chosenBy(peer, fields, Boolean(fields.consumer)), change);
    return json({ matched, replayed: changed, dry_run: fields.dry_run });
  });

  router.add({
    id: "purgeHistory",
    method: "POST",
    path: "/v1/history/purge",
    scopes: ["history:purge"],
    summary: "Erase messages from the history",
    fields: PURGE_FIELDS,
    answers: {
      200: jsonAnswer("They are gone.", named("Purged", v.object({ matched: MATCHED, purged: COUNT, dry_run: FLAG }))),
    },
  }, async (call) => {
    const fields = await call.fields();
    const peer = call.peer();
    const change = { actor: actorOf(peer), dryRun: fields.dry_run };
    const { matched, changed } = await (await open()).purge(chosenBy(peer, fields), change);
    return json({ matched, purged: changed, dry_run: fields.dry_run });
  });
}

function checkMetadata(given: unknown): Record<string, string> | undefined {
  if (given === undefined || given === null) return undefined;
  const isObject = typeof given === "object" && !Array.isArray(given);
  if (isObject && Object.values(given).every((value) => typeof value === "string")) {
    return given as Record<string, string>;
  }
  throw invalid(METADATA_ADVICE);
}

function actorOf({ peer_id }: Peer): string {
  return `peer:${peer_id}`;
}
