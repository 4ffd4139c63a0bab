// The two busiest routes. The server calls them directly, which spares them a `Request` and a `Response`.
import { StowlineError } from "../../base/errors.ts";
import type { NewMessage } from "../../messages/outbox/outbox.ts";
import type { Peer, Scope } from "../../peers/peer.ts";
import { declaredSize, readBody, SMALL_BODY_BYTES, streamBody } from "../server/body.ts";
import type { Incoming } from "../server/incoming.ts";
import { invalid, plainJson, type PlainResponse } from "../server/responses.ts";
import { actorOf } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { type Line, LineReader } from "./lines.ts";
import { messageFromLine, messageFromRequest, withPayload } from "./message_input.ts";
import { receiptText } from "./views.ts";

/** What a peer needs in order to send. */
export const SEND_SCOPES: readonly Scope[] = ["messages:send"];

/** Answers `POST /v1/messages`. */
export async function sendMessage(
  request: Incoming,
  peer: Peer,
  deps: ApiDeps,
): Promise<PlainResponse> {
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

/** Answers `POST /v1/messages/batch`. */
export async function sendBatch(
  request: Incoming,
  peer: Peer,
  deps: ApiDeps,
): Promise<PlainResponse> {
  const { outbox, limits } = deps;
  const batchLimit = { maxBytes: limits.max_batch_bytes, advice: "(limits.max_batch_bytes). Send smaller batches." };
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
