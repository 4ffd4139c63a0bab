import * as v from "valibot";
import { KIB } from "../../base/bytes/bytes.ts";
import { about, BASE64, COUNT, listOf, named, TEXT } from "../../base/shapes.ts";
import { DAY_MS } from "../../base/text/units.ts";
import { type ClaimedMessage, DEFAULT_LEASE_MS, type Inbox, MAX_CLAIM } from "../../messages/inbox/inbox.ts";
import { allowedNames } from "../../peers/peer.ts";
import { json, octets } from "../server/responses.ts";
import { checkResource } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { claimWithin } from "./claim_memory.ts";
import { flagField, integerField, textField } from "./fields.ts";
import { BYTES, type FieldsSchema, jsonAnswer } from "./route.ts";
import type { RouteCall, Router } from "./router.ts";
import { CLAIMED_FIELDS, claimedJson } from "../../messages/inbox/claimed_json.ts";

const MAX_WAIT_MS = 3_600_000;
// What the download of a payload holds at any one time.
const DOWNLOAD_BYTES = 512 * KIB;
const RECEIPTS_ADVICE = 'Send {"receipts": [...]}, with the receipts that the claim gave.';

const RECEIPTS = v.array(v.string(RECEIPTS_ADVICE), RECEIPTS_ADVICE);
const LEASE_MS = v.nullish(integerField("lease_ms", 1, DAY_MS), DEFAULT_LEASE_MS);
const CLAIM_FIELDS = v.strictObject({
  channel: v.nullish(textField("channel")),
  consumer: v.nullish(about("Whose copies to take, in channels that have consumers.", textField("consumer"))),
  max: v.nullish(integerField("max", 1, MAX_CLAIM), 100),
  wait_ms: v.nullish(about("How long to wait if none is ready.", integerField("wait_ms", 0, MAX_WAIT_MS)), 0),
  lease_ms: LEASE_MS,
});
const NACK_FIELDS = v.strictObject({
  receipts: RECEIPTS,
  dead_letter: v.nullish(about("Make them dead letters now.", flagField("dead_letter")), false),
  retry_after_ms: v.nullish(
    about("Hold them this long, and count no attempt.", integerField("retry_after_ms", 0, DAY_MS)),
  ),
  reason: v.nullish(textField("reason")),
});

const CLAIMED_MESSAGE = named(
  "ClaimedMessage",
  v.object({
    receipt: about("Acknowledges, extends or gives back this claim.", TEXT),
    ...CLAIMED_FIELDS.entries,
    payload_base64: v.optional(BASE64),
    payload_url: v.optional(about("In place of payload_base64 for a large message: a path on this API.", TEXT)),
  }),
);
const CLAIM = named("Claim", v.object({ messages: listOf(CLAIMED_MESSAGE) }));
/** The answer to a call that takes receipts. */
export const SETTLED = named(
  "Settled",
  v.object({
    settled: COUNT,
    stale: about("Receipts whose message was settled or claimed again.", COUNT),
  }),
);

/** Adds the routes with which a consumer claims messages and settles them. */
export function addInboxRoutes(router: Router, { inbox }: ApiDeps): void {
  router.add({
    id: "claim",
    method: "POST",
    path: "/v1/inbox/claim",
    scopes: ["messages:receive"],
    summary: "Lease messages from the inbox",
    description:
      "While a message is leased, no later one of its sender and channel goes to another claim for the same " +
      "consumer, unless the channel is unordered.",
    fields: CLAIM_FIELDS,
    answers: { 200: jsonAnswer("The messages, in order; perhaps none.", CLAIM) },
  }, (call) => claim(call, inbox));

  addSettleRoute(
    router,
    { id: "ack", summary: "Remove messages that have been handled", fields: v.strictObject({ receipts: RECEIPTS }) },
    ({ receipts }, channels) => inbox.ack(receipts, channels),
  );
  addSettleRoute(
    router,
    { id: "extend", summary: "Renew leases", fields: v.strictObject({ receipts: RECEIPTS, lease_ms: LEASE_MS }) },
    ({ receipts, lease_ms }, channels) => inbox.extend(receipts, lease_ms, channels),
  );
  addSettleRoute(router, { id: "nack", summary: "Give messages back", fields: NACK_FIELDS }, (fields, channels) => {
    const nack = {
      retryAfterMs: fields.retry_after_ms ?? undefined,
      deadLetter: fields.dead_letter,
      reason: fields.reason ?? undefined,
    };
    return inbox.nack(fields.receipts, nack, channels);
  });

  router.add({
    id: "getPayload",
    method: "GET",
    path: "/v1/inbox/payload/:receipt",
    scopes: ["messages:receive"],
    summary: "Read a claimed message's payload",
    answers: { 200: { description: "The payload.", body: BYTES } },
  }, async (call) => {
    await call.memory.take(DOWNLOAD_BYTES);
    const { channel, size, chunks } = await inbox.payload(call.param("receipt"));
    checkResource(call.peer(), "channel", channel);
    return octets(chunks, size);
  });
}

async function claim(call: RouteCall<typeof CLAIM_FIELDS>, inbox: Inbox): Promise<Response> {
  using longRequest = call.keepOpen();
  const { channel, consumer, max, wait_ms: waitMs, lease_ms: leaseMs } = await call.fields();
  const peer = longRequest.recheck();
  const channels = channel ? [checkResource(peer, "channel", channel)] : allowedNames(peer, "channel");
  const signal = AbortSignal.any([longRequest.signal, call.c.req.raw.signal]);
  const request = { max, waitMs, leaseMs, channels, consumer: consumer ?? undefined, signal };
  const messages = await claimWithin(call.memory, inbox, request);
  if (!signal.aborted) return json({ messages: messages.map(withReceiptAndPayload) });
  // Its caller has gone, or may no longer have them.
  if (messages.length > 0) await inbox.nack(messages.map(({ receipt }) => receipt), { retryAfterMs: 0 });
  longRequest.recheck();
  return json({ messages: [] });
}

/** Adds `/v1/inbox/ID`, which takes receipts. `settle` gets each receipt once, and returns how many were still good. */
function addSettleRoute<Fields extends FieldsSchema & v.GenericSchema<unknown, { receipts: string[] }>>(
  router: Router,
  route: { id: string; summary: string; fields: Fields },
  settle: (fields: v.InferOutput<Fields>, channels?: readonly string[]) => Promise<number>,
): void {
  router.add({
    ...route,
    method: "POST",
    path: `/v1/inbox/${route.id}`,
    scopes: ["messages:receive"],
    answers: { 200: jsonAnswer("How many receipts were still good.", SETTLED) },
  }, async (call) => {
    const fields = await call.fields();
    const receipts = [...new Set(fields.receipts)];
    const settled = await settle({ ...fields, receipts }, allowedNames(call.peer(), "channel"));
    return json({ settled, stale: receipts.length - settled });
  });
}

function withReceiptAndPayload(message: ClaimedMessage): v.InferOutput<typeof CLAIMED_MESSAGE> {
  const { receipt, payload } = message;
  const body = payload ? { payload_base64: payload.toBase64() } : { payload_url: `/v1/inbox/payload/${receipt}` };
  return { receipt, ...claimedJson(message), ...body };
}
