import * as v from "valibot";
import { MIB } from "../../base/bytes/bytes.ts";
import { about, COUNT, FLAG, named } from "../../base/shapes.ts";
import type { Clock } from "../../base/time/clock.ts";
import { type FilterText, parseFilter, parseMetadata } from "../../messages/history/filter_text.ts";
import type { History, HistoryFilter } from "../../messages/history/history.ts";
import { HISTORY_PAGE, pageJson, TRACED_MESSAGE, tracedJson } from "../../messages/history/history_json.ts";
import { allowedNames, type Peer } from "../../peers/peer.ts";
import { json, octets } from "../server/responses.ts";
import { checkResource } from "./access_control.ts";
import { chosenBy, LIST_QUERY, PEERS, PURGE_FIELDS, REPLAY_FIELDS } from "./history_fields.ts";
import { BYTES, jsonAnswer } from "./route.ts";
import type { Router } from "./router.ts";

const DEFAULT_LIMIT = 100;
// What a search or the download of a payload holds at any one time.
const WORKING_BYTES = MIB;
const MATCHED = about("How many messages the filter found.", COUNT);

/** Adds the routes that search the history, and replay and purge its messages. */
export function addHistoryRoutes(router: Router, open: () => Promise<History>, clock: Clock): void {
  const within = (peer: Peer, filter: HistoryFilter): HistoryFilter => {
    if (filter.channel) checkResource(peer, "channel", filter.channel);
    return { ...filter, allowedChannels: allowedNames(peer, "channel") };
  };
  const filterOf = (peer: Peer, fields: FilterText): HistoryFilter => within(peer, parseFilter(fields, clock.wallMs()));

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
    const { id, limit = DEFAULT_LIMIT, cursor, ...fields } = call.query();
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
    const filter = within(peer, chosenBy(fields, clock.wallMs()));
    const change = { actor: actorOf(peer), dryRun: fields.dry_run, consumer: fields.consumer ?? undefined };
    const { matched, changed } = await (await open()).replay(filter, change);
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
    const filter = within(peer, chosenBy(fields, clock.wallMs()));
    const change = { actor: actorOf(peer), dryRun: fields.dry_run };
    const { matched, changed } = await (await open()).purge(filter, change);
    return json({ matched, purged: changed, dry_run: fields.dry_run });
  });
}

function actorOf({ peer_id }: Peer): string {
  return `peer:${peer_id}`;
}
