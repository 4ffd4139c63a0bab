// What a request carries: one message as it is, or several as JSON Lines.
import { concat, NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { claimedJson } from "../../messages/inbox/claimed_json.ts";
import { expectsReply } from "../../messages/requests/request.ts";
import type { SinkMessage } from "../contract.ts";
import { digestOf, messageKey } from "../digest.ts";
import { headingHeaders } from "./headers.ts";

const LINE_END = '"}\n';
// Lines are joined up to this, so that a batch takes few writes and a large payload still streams.
const CHUNK_LENGTH = 64 * 1024;

/** The content of a request. */
export interface WebhookBody {
  /** The same whenever the same messages are sent. */
  readonly id: string;
  readonly size: number;
  /** True if it holds a request, to which the response is the reply. */
  readonly expectsReply: boolean;
  /** The headers that describe the content. */
  readonly headers: Readonly<Record<string, string>>;
  /** Reads the content, from its start at each call. */
  chunks(): AsyncIterable<Uint8Array>;
}

/** A message's payload, with its heading in headers. */
export function messageBody(message: SinkMessage): WebhookBody {
  return {
    id: `msg_${messageKey(message)}`,
    size: message.size,
    expectsReply: expectsReply(message.heading),
    headers: headingHeaders(message),
    chunks: message.chunks,
  };
}

/** A line for each message, as a claim gives it but without a receipt. The payload is always `payload_base64`. */
export function batchBody(messages: readonly SinkMessage[]): WebhookBody {
  const starts = messages.map((message) => `${JSON.stringify(claimedJson(message)).slice(0, -1)},"payload_base64":"`);
  const rest = messages.reduce((sum, { size }) => sum + 4 * Math.ceil(size / 3) + LINE_END.length, 0);
  return {
    id: `batch_${digestOf(JSON.stringify(messages.map(({ from, id }) => [from, id]))).slice(0, 32)}`,
    size: utf8(starts.join("")).length + rest,
    expectsReply: expectsReply(messages[0]!.heading),
    headers: { "content-type": "application/x-ndjson", "stowline-batch-size": String(messages.length) },
    chunks: () => lines(messages, starts),
  };
}

async function* lines(messages: readonly SinkMessage[], starts: readonly string[]): AsyncGenerator<Uint8Array> {
  let text = "";
  for (const [index, message] of messages.entries()) {
    text += starts[index];
    // Base64 takes three bytes at a time, so the odd ones wait for the next chunk.
    let odd: Uint8Array = NO_BYTES;
    for await (const chunk of message.chunks()) {
      const bytes = odd.length > 0 ? concat([odd, chunk]) : chunk;
      const whole = bytes.length - bytes.length % 3;
      text += bytes.subarray(0, whole).toBase64();
      odd = bytes.subarray(whole);
      if (text.length < CHUNK_LENGTH) continue;
      yield utf8(text);
      text = "";
    }
    text += odd.toBase64() + LINE_END;
  }
  yield utf8(text);
}
