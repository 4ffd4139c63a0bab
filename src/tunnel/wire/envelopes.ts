// Between the delivery loop's messages and verdicts and the wire's envelopes.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../base/message/content.ts";
import {
  ACCEPTED,
  DEFAULT_CHANNEL,
  type Message,
  type Outgoing,
  type PayloadDigest,
  RESERVED_PREFIX,
  type Verdict,
} from "../../base/message/delivery.ts";
import { isMessageId } from "../../messages/inbox/verdicts.ts";
import { fromChain, toChain } from "./lanes.ts";
import { fromUint64 } from "./numbers.ts";
import {
  AckStatus,
  type AgentMessageEnvelope,
  AgentMessageEnvelopeSchema,
  type CloudMessageEnvelope,
  CloudMessageEnvelopeSchema,
  type Offer,
  type TunnelAck,
  TunnelAckSchema,
} from "./tunnel_pb.ts";

/** A frame that has been read, at either end. */
export type Envelope = AgentMessageEnvelope | CloudMessageEnvelope;
/** A frame that an agent is about to send. */
export type AgentFrame = MessageInitShape<typeof AgentMessageEnvelopeSchema>;
/** A frame that a hub is about to send. */
export type HubFrame = MessageInitShape<typeof CloudMessageEnvelopeSchema>;
/** A frame that either end may send. */
export type CommonFrame = Omit<AgentFrame, "control" | "$typeName" | "$unknown"> & {
  control?: Extract<
    AgentFrame["control"],
    { case: "ack" | "acks" | "offer" | "progress" | "lanes" | "packed" | "beat" | "shortAck" }
  >;
};

/** The names of the wire's features. */
export const BATCH = "batch";
export const RUNS = "runs";
export const CHUNKS = "chunks";
export const LANES = "lanes";
export const PACKED = "packed";
export const BEATS = "beats";
export const REPORTS = "reports";

const CHANNEL_KEY = `${RESERVED_PREFIX}channel`;
const CONTENT_TYPE_KEY = `${RESERVED_PREFIX}content_type`;
const TTL_KEY = `${RESERVED_PREFIX}ttl_ms`;
const AFTER_KEY = `${RESERVED_PREFIX}after`;
/** What a plain envelope says beside its message. */
export interface EnvelopeOptions {
  readonly after?: string;
  /** Replaces the content's own, for a large message that has to go whole. */
  readonly payload?: Uint8Array;
  /** For a peer that may turn out to know the feature "lanes". */
  readonly withChain: boolean;
}

/** The plain envelope of one message. */
export function toEnvelope(
  channel: string,
  message: Outgoing,
  { after, payload, withChain }: EnvelopeOptions,
): CommonFrame {
  const content = decodeContent(message.content);
  const metadata = { ...content.metadata };
  if (channel !== DEFAULT_CHANNEL) metadata[CHANNEL_KEY] = channel;
  if (content.contentType) metadata[CONTENT_TYPE_KEY] = content.contentType;
  if (message.ttlMs !== undefined) metadata[TTL_KEY] = String(message.ttlMs);
  if (after !== undefined) metadata[AFTER_KEY] = after;
  return {
    messageId: message.id,
    correlationId: content.correlationId,
    sequence: BigInt(message.sequence),
    timestamp: timestampFromMs(message.enqueuedAt),
    messageType: content.type,
    payload: payload ?? content.payload,
    metadata,
    marks: Object.entries(content.marks ?? {}).map(([key, value]) => ({ key, value })),
    attempt: message.attempt,
    chain: withChain ? toChain(message) : undefined,
  };
}

/** The message in a plain envelope. With `apart`, the payload is left out of the content, to be spooled. */
export function fromEnvelope(
  envelope: Envelope,
  apart: boolean,
): { channel: string; after?: string; message: Message } {
  const { metadata } = envelope;
  const heading = {
    type: envelope.messageType,
    correlationId: envelope.correlationId,
    contentType: metadata[CONTENT_TYPE_KEY] ?? "",
    metadata: Object.fromEntries(Object.entries(metadata).filter(([key]) => !key.startsWith(RESERVED_PREFIX))),
    marks: Object.fromEntries(envelope.marks.map(({ key, value }) => [key, value])),
  };
  const ttlMs = /^\d{1,15}$/.test(metadata[TTL_KEY] ?? "") ? Number(metadata[TTL_KEY]) || undefined : undefined;
  const content = encodeContent(heading, apart ? NO_BYTES : envelope.payload);
  return {
    channel: metadata[CHANNEL_KEY] || DEFAULT_CHANNEL,
    after: metadata[AFTER_KEY] || undefined,
    message: {
      id: envelope.messageId,
      sequence: fromUint64(envelope.sequence),
      ...fromChain(envelope.chain),
      ttlMs,
      content,
    },
  };
}

/** The ACK that carries a verdict. */
export function toAck(messageId: string, verdict: Verdict): MessageInitShape<typeof TunnelAckSchema> {
  switch (verdict.kind) {
    case "accepted":
      return { messageId, status: AckStatus.ASAccepted };
    case "rejected":
      return { messageId, status: AckStatus.ASPermanentlyRejected, reason: verdict.reason };
    default: {
      const retryAfterMs = verdict.kind === "busy" ? verdict.retryAfterMs : 0;
      return { messageId, status: AckStatus.ASRetryableError, reason: verdict.reason, retryAfterMs };
    }
  }
}

/** The verdict in an ACK. An unknown status is a failure. */
export function fromAck({ status, reason, retryAfterMs }: TunnelAck): Verdict {
  if (status === AckStatus.ASAccepted) return ACCEPTED;
  if (status === AckStatus.ASPermanentlyRejected) return { kind: "rejected", reason };
  return retryAfterMs > 0 ? { kind: "busy", reason, retryAfterMs } : { kind: "failed", reason };
}

/** The id in a frame that cannot be read whole, so that its sender can be told which message is at fault. */
export function salvageId(head: Uint8Array): string | undefined {
  try {
    for (const reader = new BinaryReader(head); reader.pos < reader.len;) {
      const [field, wireType] = reader.tag();
      if (field === 1 && wireType === WireType.LengthDelimited) {
        // Anything else in that place may be a confused peer's payload, which must not reach the log.
        const id = reader.string();
        return isMessageId(id) ? id : undefined;
      }
      reader.skip(wireType, field);
    }
  } catch {
    // The damage comes before the id.
  }
  return undefined;
}

/** The large message that an offer announces. */
export function fromOffer(offer: Offer): { message: Message; digest: PayloadDigest } {
  const { messageId: id, sequence, ttlMs, content, size, sha256, chain } = offer;
  return {
    message: {
      id,
      sequence: fromUint64(sequence),
      ttlMs: fromUint64(ttlMs) || undefined,
      content,
      ...fromChain(chain),
    },
    digest: { size: fromUint64(size), sha256 },
  };
}
