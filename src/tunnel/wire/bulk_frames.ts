// The frames that carry payloads. The protobuf library doubles its buffer as it goes, and so would copy them
// several times. Fields may come in any order, so it encodes all else, and the payloads are added behind that.
import { create, type DescField, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { pooled } from "../../base/bytes/pool.ts";
import { varintBytes, writeVarint } from "../../base/bytes/varint.ts";
import type { PackedFields } from "./packing.ts";
import { AgentMessageEnvelopeSchema, ChunkSchema, MessageBatchSchema, PackedSchema } from "./tunnel_pb.ts";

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

/** The encoded envelope of a packed frame. It names its first message, unless `messageId` is empty. */
export function packedFrame(messageId: string, { zstd, ...rest }: PackedFields): Uint8Array {
  const name = toBinary(AgentMessageEnvelopeSchema, create(AgentMessageEnvelopeSchema, { messageId }));
  const head = toBinary(PackedSchema, create(PackedSchema, rest));
  return envelope(ENVELOPE.packed, head, PackedSchema.field.zstd, zstd ? [zstd] : [], name);
}

/** `before` holds the envelope's own fields. */
function envelope(
  control: DescField,
  head: Uint8Array,
  field: DescField,
  values: readonly Uint8Array[],
  before = NO_BYTES,
): Uint8Array {
  const outerTag = tagOf(control);
  const tag = tagOf(field);
  const inner = values.reduce((sum, { length }) => sum + varintBytes(tag) + varintBytes(length) + length, head.length);
  const frame = pooled(before.length + varintBytes(outerTag) + varintBytes(inner) + inner);
  frame.set(before);
  let offset = writeVarint(frame, writeVarint(frame, before.length, outerTag), inner);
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
