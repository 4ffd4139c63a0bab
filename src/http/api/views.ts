// The JSON that the API answers and the command line prints.
import * as v from "valibot";
import { about, BASE64, COUNT, listOf, named, TEXT } from "../../base/shapes.ts";
import { textIfUtf8 } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";
import type { MessageSummary } from "../../messages/mailbox.ts";
import type { KvEntry } from "../../kv/kv.ts";
import type { SendReceipt } from "../../messages/outbox/outbox.ts";
import { outcomeJson } from "../../messages/outcomes/outcome.ts";
import type { JsonObject } from "./json.ts";

/** The schema of `receiptText`. */
export const RECEIPT = named(
  "Receipt",
  v.object({
    message_id: TEXT,
    sequence: COUNT,
    messages: v.optional(about(
      "With `to_group`: each member's message. The other two fields are those of the first.",
      listOf(v.object({ to: TEXT, message_id: TEXT, sequence: COUNT })),
    )),
  }),
);

/** The schema of `entryJson`. */
export const ENTRY = named(
  "Entry",
  v.object({
    key: about("Null if it is not UTF-8.", v.nullable(TEXT)),
    key_base64: BASE64,
    value_base64: BASE64,
  }),
);

/** A receipt as JSON text. It is spelled out, which is several times as fast as `JSON.stringify`: an id needs no escaping. */
export function receiptText({ id, sequence, members }: SendReceipt): string {
  if (!members) return `{"message_id":"${id}","sequence":${sequence}}`;
  const messages = members.map(({ to, id, sequence }) => ({ to, message_id: id, sequence }));
  return JSON.stringify({ message_id: id, sequence, messages });
}

/** A receipt as an object, for where speed does not matter. */
export function receiptJson(receipt: SendReceipt): v.InferOutput<typeof RECEIPT> {
  return JSON.parse(receiptText(receipt));
}

/** A message as a listing shows it. The fields of its heading are null if the heading cannot be read. */
export function summaryJson(message: MessageSummary<string>, peerKey: "to" | "from"): JsonObject {
  const { id, peer, sequence, channel, status, attempts, cause, reason, size, createdAt, heading } = message;
  return {
    message_id: id,
    [peerKey]: peer,
    type: heading?.type ?? null,
    channel,
    ...message.consumer && { consumer: message.consumer, copies: message.copies },
    sequence,
    status,
    attempts,
    cause,
    reason,
    ...outcomeJson(message.outcome),
    size,
    created_at: isoTime(createdAt),
    ...peerKey === "to" && outboxTimes(message),
    correlation_id: heading?.correlationId ?? null,
    content_type: heading?.contentType ?? null,
    metadata: heading?.metadata ?? null,
  };
}

function outboxTimes({ createdAt, updatedAt = createdAt, nextRetryAt }: MessageSummary<string>): JsonObject {
  return { updated_at: isoTime(updatedAt), next_retry_at: nextRetryAt === undefined ? null : isoTime(nextRetryAt) };
}

/** An entry of a key-value listing. `key` is null for a key that is not UTF-8 text. */
export function entryJson({ key, value }: KvEntry): v.InferOutput<typeof ENTRY> {
  return { key: textIfUtf8(key) ?? null, key_base64: key.toBase64(), value_base64: value.toBase64() };
}
