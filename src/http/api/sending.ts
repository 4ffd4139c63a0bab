// The two busiest routes. The server calls them directly, which spares them a `Request` and a `Response`.
import { noteReleased } from "../../base/bytes/garbage.ts";
import { discard } from "../../base/bytes/pool.ts";
import { MAX_INLINE_BYTES } from "../../base/message/delivery.ts";
import { StowlineError } from "../../base/errors.ts";
import type { NewMessage, PayloadStream } from "../../messages/outbox/outbox.ts";
import { RefusedMessageError } from "../../messages/outbox/refused_message.ts";
import type { Peer, Scope } from "../../peers/peer.ts";
import { type BodyLimit, READ_AHEAD_BYTES } from "../server/body.ts";
import type { Caller } from "../server/handler.ts";
import type { RequestHead } from "../server/head.ts";
import { invalid, plainJson, type PlainResponse } from "../server/responses.ts";
import { actorOf } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { atLine, type Line, LineReader } from "./lines.ts";
import { LineMessages, MESSAGE_OVERHEAD_BYTES } from "./line_messages.ts";
import { messageFromRequest, withPayload } from "./message_input.ts";
import { receiptText } from "./views.ts";

/** What a peer needs in order to send. */
export const SEND_SCOPES: readonly Scope[] = ["messages:send"];

/** Answers `POST /v1/messages`. */
export async function sendMessage(
  request: RequestHead,
  caller: Caller,
  peer: Peer,
  deps: ApiDeps,
): Promise<PlainResponse> {
  const message = messageFromRequest(request, peer, deps);
  const payload = await readPayload(caller, deps);
  const receipt = (await deps.outbox.send(actorOf(peer), [withPayload(message, payload)]))[0]!;
  if (payload instanceof Uint8Array) discard(payload);
  return plainJson(receiptText(receipt), receipt.repeated ? 200 : 202);
}

/** Answers `POST /v1/messages/batch`. */
export async function sendBatch({ body, memory }: Caller, peer: Peer, deps: ApiDeps): Promise<PlainResponse> {
  const { outbox, limits } = deps;
  const limit = { maxBytes: limits.max_batch_bytes, advice: "(limits.max_batch_bytes). Send smaller batches." };
  const reader = new LineReader(limits.max_line_bytes);
  const parser = new LineMessages(peer, deps);
  const messages: NewMessage[] = [];
  const lineNumbers: number[] = [];
  const add = (lines: Iterable<Line>): void => {
    for (const line of lines) {
      messages.push(parser.parse(line));
      lineNumbers.push(line.number);
      if (messages.length > limits.max_batch_messages) throw atLine(line.number, tooMany(limits.max_batch_messages));
    }
  };
  for await (const chunk of body.chunks(limit)) {
    const countBefore = messages.length;
    add(reader.read(chunk));
    await memory.take((messages.length - countBefore) * MESSAGE_OVERHEAD_BYTES, body.comingBytes);
  }
  add(reader.read());
  if (messages.length === 0) {
    throw invalid('The batch is empty. Send one JSON object a line, such as {"type":"t","payload":"hi"}.');
  }
  const receipts = await outbox.send(actorOf(peer), messages).catch((error) => {
    throw error instanceof RefusedMessageError ? atLine(lineNumbers[messages.indexOf(error.refused)]!, error) : error;
  });
  const text = `{"messages":[${receipts.map(receiptText).join()}]}`;
  messages.length = 0;
  noteReleased(memory.bytes);
  memory.release(text.length);
  return plainJson(text, 202);
}

/** A request's body as a payload: its bytes if it says that they are few, and else a stream. */
export function readPayload(caller: Caller, { limits }: ApiDeps): Uint8Array | Promise<NewMessage["payload"]> {
  const { body } = caller;
  const limit = {
    maxBytes: limits.max_message_bytes,
    advice: "(limits.max_message_bytes). Split it, or raise the limit.",
  };
  body.checkHasLength();
  const isSmall = (body.declaredBytes ?? Infinity) <= MAX_INLINE_BYTES;
  return isSmall ? body.bytes(limit) : streamedPayload(caller, limit);
}

/** A payload that may be too large for memory, and then goes to the spool as it comes. */
async function streamedPayload({ body, memory }: Caller, limit: BodyLimit): Promise<PayloadStream> {
  const chunks = body.chunks(limit);
  // The connection reads ahead while the spool's file is being made.
  if (body.declaredBytes !== undefined) await memory.take(READ_AHEAD_BYTES);
  async function* releasing(): AsyncGenerator<Uint8Array> {
    let size = 0;
    for await (const chunk of chunks) {
      yield chunk;
      size += chunk.length;
      if ((body.declaredBytes ?? size) > MAX_INLINE_BYTES) memory.release(READ_AHEAD_BYTES);
    }
  }
  return { chunks: releasing(), size: body.declaredBytes };
}

function tooMany(maxMessages: number): StowlineError {
  const advice = "(limits.max_batch_messages). Send smaller batches.";
  return new StowlineError("too_large", `A batch has at most ${maxMessages} messages ${advice}`);
}
