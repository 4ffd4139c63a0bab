import * as v from "valibot";
import { KIB } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { MAX_INLINE_BYTES } from "../../base/message/delivery.ts";
import { about, TEXT } from "../../base/shapes.ts";
import { parseDuration, withAmbiguity } from "../../base/text/units.ts";
import { DEFAULT_TIMEOUT_MS, type ReceivedReply, requestError } from "../../messages/requests/request.ts";
import { allowedNames } from "../../peers/peer.ts";
import { invalid, json, octets, PROBLEM, problemResponse, problemWith } from "../server/responses.ts";
import { actorOf } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { SETTLED } from "./inbox_routes.ts";
import { messageFromHeaders } from "./message_input.ts";
import { SEND_QUERY } from "./message_schemas.ts";
import { parseQuery } from "./query.ts";
import { type AnswerDescription, BYTES, jsonAnswer } from "./route.ts";
import type { RouteCall, Router } from "./router.ts";
import { readPayload, SEND_SCOPES } from "./sending.ts";

// What the download of a large reply holds at any one time.
const DOWNLOAD_BYTES = 512 * KIB;
const ANY_BYTES = { ...BYTES, "*/*": null };

const { type, channel, to, correlation_id } = SEND_QUERY.entries;
const REQUEST_QUERY = v.strictObject({
  type,
  channel,
  to,
  timeout: v.optional(about("How long to wait, such as 500ms or 5s, up to 1h. The request then expires.", TEXT), "30s"),
  correlation_id,
});
const REPLY_QUERY = v.strictObject({
  receipt: about("From the claim.", v.string("Give the claim's receipt, as in ?receipt=RECEIPT.")),
});

/** Adds the route that asks a peer and waits, and the one with which a consumer answers. */
export function addRequestRoutes(router: Router, deps: ApiDeps): void {
  router.add({
    id: "sendRequest",
    method: "POST",
    path: "/v1/requests",
    scopes: SEND_SCOPES,
    summary: "Send a request, and wait for its reply",
    description: "The body and the headers are those of a single send, without `Idempotency-Key`.",
    query: REQUEST_QUERY,
    body: ANY_BYTES,
    answers: {
      200: { description: "The reply's bytes, with its content type.", body: BYTES },
      502: problemAnswer("The far side refused the request. The code is `refused`."),
      504: problemAnswer("No reply came. The code is `timeout`, or `no_reply` if the consumer only acked."),
    },
  }, (call) => ask(call, deps));

  router.add({
    id: "reply",
    method: "POST",
    path: "/v1/inbox/reply",
    scopes: ["messages:receive"],
    summary: "Answer a claimed request, and ack it",
    description: "The body is the reply. The message must have `expects_reply`.",
    query: REPLY_QUERY,
    body: ANY_BYTES,
    answers: {
      200: jsonAnswer(
        "It is `stale` if the request has expired or the receipt is not good. Then nobody gets it.",
        SETTLED,
      ),
    },
  }, async (call) => {
    const { receipt } = call.query();
    const contentType = call.c.req.header("content-type") ?? "";
    const reply = { payload: await readPayload(call.c.env, deps), contentType };
    const settled = Number(await deps.requests.reply(receipt, reply, allowedNames(call.peer(), "channel")));
    return json({ settled, stale: 1 - settled });
  });
}

/** A request's timeout in milliseconds, from a duration or a number of seconds. */
export function timeoutOf(value: string | number | undefined): number {
  const timeoutMs = value === undefined ? DEFAULT_TIMEOUT_MS : parseDuration(value);
  if (timeoutMs) return timeoutMs;
  throw invalid(
    withAmbiguity('timeout must be a duration above zero, such as "500ms" or "5s", or a number of seconds.', value),
  );
}

async function ask(call: RouteCall, deps: ApiDeps): Promise<Response> {
  using longRequest = call.keepOpen();
  const { raw } = call.c.req;
  const peer = longRequest.recheck();
  const fields = parseQuery(raw.url, Object.keys(REQUEST_QUERY.entries));
  const timeoutMs = timeoutOf(fields.timeout);
  const message = messageFromHeaders(raw, fields, peer, deps);
  if (message.idempotencyKey !== undefined) {
    throw invalid("A request takes no Idempotency-Key, since each one gets a reply of its own. Leave it out.");
  }
  const payload = await readPayload(call.c.env, deps);
  const signal = AbortSignal.any([longRequest.signal, raw.signal]);
  const result = await deps.requests.ask(actorOf(peer), { ...message, payload, timeoutMs }, signal).catch((error) => {
    if (!signal.aborted) throw error;
    longRequest.recheck();
    throw new StowlineError("unavailable", "The node is stopping, or this peer changed. The request may have arrived.");
  });
  const headers = { "stowline-message-id": result.id };
  if (result.kind === "reply") return await replyResponse(call, result, headers);
  return problemResponse(problemWith(result.kind === "refused" ? 502 : 504, requestError(result)), headers);
}

async function replyResponse(call: RouteCall, reply: ReceivedReply, headers: object): Promise<Response> {
  const { size, contentType } = reply;
  await call.memory.take(size <= MAX_INLINE_BYTES ? size : DOWNLOAD_BYTES);
  async function* chunks(): AsyncGenerator<Uint8Array> {
    using _reply = reply;
    yield* reply.chunks;
  }
  const response = octets(chunks(), size);
  for (const [name, value] of Object.entries(headers)) response.headers.set(name, value);
  if (/^[ -~]+$/.test(contentType)) response.headers.set("content-type", contentType);
  // The type is the far side's word, so no browser may run what comes with it.
  response.headers.set("content-security-policy", "sandbox");
  return response;
}

function problemAnswer(description: string): AnswerDescription {
  return { description, body: { "application/problem+json": PROBLEM } };
}
