import type { Hono } from "hono";
import { StoreError, StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import type { NewMessage } from "../../messages/outbox/outbox.ts";
import { declaredSize, readBody, SMALL_BODY_BYTES, streamBody } from "../server/body.ts";
import type { ApiDeps } from "./deps.ts";
import type { Caller, HttpEnv } from "../server/handler.ts";
import { type AccessControl, actorOf, checkResource } from "./access_control.ts";
import type { Incoming } from "../server/incoming.ts";
import { type Line, LineReader } from "./lines.ts";
import { messageFromLine, messageFromRequest, withPayload } from "./message_input.ts";
import { streamReceipts } from "./message_stream.ts";
import { invalid, json, plainJson, type PlainResponse, toResponse } from "../server/responses.ts";
import { receiptText } from "./views.ts";

/** `POST /v1/messages`. The server calls it directly, which spares the busiest route a `Request` and a `Response`. */
export async function sendMessage(
  request: Incoming,
  caller: Caller,
  access: AccessControl,
  deps: ApiDeps,
): Promise<PlainResponse> {
  const peer = access.admitCaller(request, caller, ["messages:send"]);
  const message = messageFromRequest(request, peer, deps);
  const limit = {
    maxBytes: deps.limits.max_message_bytes,
    advice: "(limits.max_message_bytes). Split it, or raise the limit.",
  };
  const size = declaredSize(request);
  const payload = size !== undefined && size <= SMALL_BODY_BYTES
    ? await readBody(request, deps, limit)
    : { chunks: streamBody(request, deps, limit), size };
  const [receipt] = await deps.outbox.send(actorOf(peer), [withPayload(message, payload)]);
  return plainJson(receiptText(receipt!), receipt!.repeated ? 200 : 202);
}

/** `POST /v1/messages/batch`, which the server calls directly too. */
export async function sendBatch(
  request: Incoming,
  caller: Caller,
  access: AccessControl,
  deps: ApiDeps,
): Promise<PlainResponse> {
  const { outbox, limits } = deps;
  const batchLimit = { maxBytes: limits.max_batch_bytes, advice: "(limits.max_batch_bytes). Send smaller batches." };
  const peer = access.admitCaller(request, caller, ["messages:send"]);
  const messages: NewMessage[] = [];
  const take = (lines: Iterable<Line>): void => {
    for (const line of lines) {
      if (messages.push(messageFromLine(line, peer, deps)) <= limits.max_batch_messages) continue;
      const advice = "(limits.max_batch_messages). Send smaller batches.";
      throw new StowlineError("too_large", `A batch has at most ${limits.max_batch_messages} messages ${advice}`);
    }
  };
  const reader = new LineReader(limits.max_line_bytes);
  for await (const chunk of streamBody(request, deps, batchLimit)) take(reader.read(chunk));
  take(reader.read());
  if (messages.length === 0) {
    throw invalid('The batch is empty. Send one JSON object a line, such as {"type":"t","payload":"hi"}.');
  }
  const receipts = await outbox.send(actorOf(peer), messages);
  return plainJson(`{"messages":[${receipts.map(receiptText).join()}]}`, 202);
}

export function addMessageRoutes(app: Hono<HttpEnv>, access: AccessControl, deps: ApiDeps): void {
  const { outbox } = deps;

  app.post("/v1/messages", async (c) => toResponse(await sendMessage(c.req.raw, c.env, access, deps)));

  app.post("/v1/messages/batch", async (c) => toResponse(await sendBatch(c.req.raw, c.env, access, deps)));

  app.post("/v1/messages/stream", (c) => {
    const receipts = streamReceipts(c.req.raw, access.admitLong(c, "messages:send"), deps);
    return new Response(receipts, { headers: { "content-type": "application/jsonl" } });
  });

  app.get("/v1/messages/:id", async (c) => {
    const peer = access.admit(c, "messages:send", "status:read");
    const id = c.req.param("id");
    const message = await outbox.find(id);
    if (!message) {
      throw new StoreError(
        "not_found",
        `This node knows no message ${quote(id)}: it is older than a week, purged or not from here.`,
      );
    }
    checkResource(peer, "channel", message.channel);
    const { status, attempts, reason, sequence, channel } = message;
    return json({ message_id: id, status, attempts, reason, sequence, channel });
  });
}
