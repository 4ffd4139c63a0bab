import { createHash } from "node:crypto";
import { KIB, NO_BYTES } from "../../base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../base/message/content.ts";
import type { Outgoing } from "../../base/message/delivery.ts";

const CHUNK_BYTES = 64 * KIB;

/** A small message in the form of a large one, so that it travels in chunks. */
export function asLarge(message: Outgoing): Outgoing {
  const { payload, ...heading } = decodeContent(message.content);
  if (payload.length === 0) return message;
  async function* read(offset = 0): AsyncIterable<Uint8Array> {
    for (let start = offset; start < payload.length; start += CHUNK_BYTES) {
      yield payload.subarray(start, start + CHUNK_BYTES);
    }
  }
  const large = { size: payload.length, sha256: createHash("sha256").update(payload).digest(), read };
  return { ...message, content: encodeContent(heading, NO_BYTES), large };
}
