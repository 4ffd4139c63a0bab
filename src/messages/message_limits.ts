import { Buffer } from "node:buffer";
import type { Heading } from "../base/message/content.ts";
import { formatSize } from "../base/text/units.ts";

const MAX_LABEL_LENGTH = 1024;
const MAX_METADATA_ENTRIES = 256;

/** The keys of `[limits]` that bound one message, or one send. */
export interface MessageLimits {
  readonly max_message_bytes: number;
  readonly max_metadata_bytes: number;
  readonly max_batch_messages?: number;
}

/** Which limit a message exceeds, if any. The sending and the receiving node ask the same question. */
export function exceededLimit(heading: Heading, payloadBytes: number, limits: MessageLimits): string | undefined {
  if (payloadBytes > limits.max_message_bytes) return payloadTooLarge(limits);
  if (Math.max(heading.type.length, heading.correlationId.length, heading.contentType.length) > MAX_LABEL_LENGTH) {
    return `A type, correlation id or content type has at most ${MAX_LABEL_LENGTH} characters. Put more in the payload.`;
  }
  let entries = 0;
  let bytes = 0;
  for (const key in heading.metadata) {
    entries++;
    bytes += Buffer.byteLength(key) + Buffer.byteLength(heading.metadata[key]!);
  }
  if (entries <= MAX_METADATA_ENTRIES && bytes <= limits.max_metadata_bytes) return undefined;
  return `Metadata has at most ${MAX_METADATA_ENTRIES} entries and ${formatSize(limits.max_metadata_bytes)} ` +
    "(limits.max_metadata_bytes). Put more in the payload.";
}

/** Why a payload above `max_message_bytes` is refused. */
export function payloadTooLarge(limits: MessageLimits): string {
  return `The payload is larger than the limit of ${
    formatSize(limits.max_message_bytes)
  } (limits.max_message_bytes). ` +
    "Split it, or raise the limit.";
}
