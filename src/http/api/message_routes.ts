import * as v from "valibot";
import { StoreError } from "../../base/errors.ts";
import { COUNT, listOf, TEXT } from "../../base/shapes.ts";
import { quote } from "../../base/text/text.ts";
import { OUTBOX_STATUSES } from "../../messages/mailbox.ts";
import { groupSendsOf } from "../../messages/outbox/groups/group_send.ts";
import { outcomeJson } from "../../messages/outcomes/outcome.ts";
import { OUTCOME_FIELDS } from "../../messages/outcomes/outcome_fields.ts";
import { json, PROBLEM, toResponse } from "../server/responses.ts";
import { checkResource } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { GROUP_SEND, groupSendJson } from "./group_views.ts";
import { MESSAGE_LINE, SEND_HEADERS, SEND_QUERY } from "./message_schemas.ts";
import { streamReceipts } from "./message_stream.ts";
import { BYTES, jsonAnswer } from "./route.ts";
import type { Router } from "./router.ts";
import { SEND_SCOPES, sendBatch, sendMessage } from "./sending.ts";
import { RECEIPT } from "./views.ts";

const JSON_LINES = "application/jsonl";
const MESSAGE_STATE = v.object({
  message_id: TEXT,
  status: v.picklist(OUTBOX_STATUSES),
  attempts: COUNT,
  reason: v.nullable(TEXT),
  sequence: COUNT,
  channel: TEXT,
  ...OUTCOME_FIELDS,
});

/** Adds the routes that put messages in the outbox, and the one that tells what became of them. */
export function addMessageRoutes(router: Router, deps: ApiDeps): void {
  router.add({
    id: "sendMessage",
    method: "POST",
    path: "/v1/messages",
    scopes: SEND_SCOPES,
    summary: "Put one message in the outbox",
    description: "The body is the payload. Each `Stowline-Meta-NAME` header becomes metadata, with NAME in lower case.",
    query: SEND_QUERY,
    headers: SEND_HEADERS,
    body: { ...BYTES, "*/*": null },
    answers: {
      202: jsonAnswer("It is on disk.", RECEIPT),
      200: jsonAnswer("It was stored before, under this idempotency key.", RECEIPT),
    },
  }, async (call) => toResponse(await sendMessage(call.c.req.raw, call.c.env, call.peer(), deps)));

  router.add({
    id: "sendBatch",
    method: "POST",
    path: "/v1/messages/batch",
    scopes: SEND_SCOPES,
    summary: "Put several messages in the outbox, all or none",
    body: { [JSON_LINES]: MESSAGE_LINE },
    answers: { 202: jsonAnswer("They are on disk.", v.object({ messages: listOf(RECEIPT) })) },
  }, async (call) => toResponse(await sendBatch(call.c.env, call.peer(), deps)));

  router.add({
    id: "streamMessages",
    method: "POST",
    path: "/v1/messages/stream",
    scopes: SEND_SCOPES,
    summary: "Send lines for as long as the request lasts",
    body: { [JSON_LINES]: MESSAGE_LINE },
    answers: {
      200: {
        description: "A receipt a line, each after its fsync. A problem ends the stream; no later line is stored.",
        body: { [JSON_LINES]: v.union([RECEIPT, PROBLEM]) },
      },
    },
  }, (call) => {
    const receipts = streamReceipts(call.c.env, call.keepOpen(), deps);
    return new Response(receipts, { headers: { "content-type": JSON_LINES } });
  });

  router.add({
    id: "getGroupSend",
    method: "GET",
    path: "/v1/messages/:id/group",
    scopes: ["messages:send", "status:read"],
    summary: "Find out who has a message that was sent to a group",
    description: "The id is that of any member's message.",
    answers: { 200: jsonAnswer("The state of each member's message.", GROUP_SEND) },
  }, async (call) => {
    const send = await groupSendsOf(deps.outbox).state(call.param("id"));
    checkResource(call.peer(), "channel", send.channel);
    return json(groupSendJson(send));
  });

  router.add({
    id: "getMessage",
    method: "GET",
    path: "/v1/messages/:id",
    scopes: ["messages:send", "status:read"],
    summary: "Find out what became of a message",
    answers: { 200: jsonAnswer("Its state.", MESSAGE_STATE) },
  }, async (call) => {
    const id = call.param("id");
    const message = await deps.outbox.find(id);
    if (!message) {
      throw new StoreError(
        "not_found",
        `This node knows no message ${quote(id)}: it is older than a week, purged or not from here.`,
      );
    }
    checkResource(call.peer(), "channel", message.channel);
    const { status, attempts, reason, sequence, channel } = message;
    const state: v.InferOutput<typeof MESSAGE_STATE> = {
      message_id: id,
      status,
      attempts,
      reason,
      sequence,
      channel,
      ...outcomeJson(message.outcome),
    };
    return json(state);
  });
}
