// The two frames that carry payloads. The protobuf library doubles its buffer as it goes, and so would copy them
// several times. Fields may come in any order, so it encodes all else, and the payloads are added behind that.
import { create, type DescField, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { varintBytes, writeVarint } from "../../base/bytes/varint.ts";
import { AgentMessageEnvelopeSchema, ChunkSchema, MessageBatchSchema } from "./tunnel_pb.ts";

// The hub's envelope has the same numbers.
const ENVELOPE = AgentMessageEnvelopeSchema.field;

/** The encoded envelope of a batch. */
export function batchFrame(batch: MessageInitShape<typeof MessageBatchSchema>): Uint8Array {
  const head = toBinary(MessageBatchSchema, create(MessageBatchSchema, { ...batch, contents: [] }));
  return envelope(ENVELOPE.batch, head, MessageBatchSchema.field.contents, batch.contents ?? []);
}

/** The encoded envelope of a part of a large payload. */
export function chunkFrame(messageId: string, offset: number, data: Uint8Array): Uint8Array {
  const head = toBinary(ChunkSchema, create(ChunkSchema, { messageId, offset: BigInt(offset) }));
  return envelope(ENVELOPE.chunk, head, ChunkSchema.field.data, [data]);
}

function envelope(control: DescField, head: Uint8Array, field: DescField, values: readonly Uint8Array[]): Uint8Array {
  const outerTag = tagOf(control);
  const tag = tagOf(field);
  const inner = values.reduce((sum, { length }) => sum + varintBytes(tag) + varintBytes(length) + length, head.length);
  const frame = new Uint8Array(varintBytes(outerTag) + varintBytes(inner) + inner);
  let offset = writeVarint(frame, writeVarint(frame, 0, outerTag), inner);
  frame.set(head, offset);
  offset += head.length;
  for (const value of values) {
    offset = writeVarint(frame, writeVarint(frame, offset, tag), value.length);
    frame.set(value, offset);
    offset += value.length;
  }
  return frame;
}

function tagOf({ number }: DescField): number {
  return number << 3 | WireType.LengthDelimited;
}
