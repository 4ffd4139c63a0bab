import { concat, NO_BYTES, randomBytes } from "../../../base/bytes/bytes.ts";
import { encodeContent } from "../../../base/message/content.ts";
import { MAX_INLINE_BYTES } from "../../../base/message/delivery.ts";
import { StowlineError } from "../../../base/errors.ts";
import { payloadTooLarge } from "../../../messages/message_limits.ts";
import type { NewMessage } from "../../../messages/outbox/outbox.ts";
import type { Entry } from "./entries.ts";
import { clusterFull } from "../connection/nats.ts";
import { ObjectDraft } from "../storage/objects.ts";
import type { PeerQueues } from "./peer_queues.ts";

/** A payload that is ready to be queued: a large one is in the object store already. */
export type StagedPayload = Pick<Entry, "content" | "size" | "large">;

/** Stages a payload that is small enough to go in a blob. */
export function stageInline({ heading }: NewMessage, payload: Uint8Array): StagedPayload {
  return { content: encodeContent(heading, payload), size: payload.length };
}

/** Reads a payload to its end, into memory while it is small and into the object store once it is not. */
export async function stage(queues: PeerQueues, message: NewMessage): Promise<StagedPayload> {
  const { payload } = message;
  const { chunks, size } = payload instanceof Uint8Array ? { chunks: [payload], size: payload.length } : payload;
  const { limits, room, objects } = queues.storage;
  const draft = new ObjectDraft(objects, `${queues.keyOf(message.peer)}.${randomBytes(16).toHex()}`);
  const held: Uint8Array[] = [];
  let readBytes = 0;
  let admittedBytes = 0;
  const admit = async (bytes: number): Promise<void> => {
    if (bytes <= Math.max(admittedBytes, MAX_INLINE_BYTES)) return;
    if (!await room.admit(bytes - admittedBytes)) throw clusterFull();
    admittedBytes = bytes;
  };
  try {
    await admit(size ?? 0);
    for await (const chunk of chunks) {
      readBytes += chunk.length;
      if (readBytes > limits.max_message_bytes) throw new StowlineError("too_large", payloadTooLarge(limits));
      held.push(chunk);
      await admit(readBytes);
      if (readBytes > MAX_INLINE_BYTES) await draft.write(concat(held.splice(0)));
    }
    if (readBytes <= MAX_INLINE_BYTES) return stageInline(message, concat(held));
    const { sha256 } = await draft.finish();
    return { ...stageInline(message, NO_BYTES), size: readBytes, large: { name: draft.name, sha256: sha256.toHex() } };
  } catch (error) {
    await objects.discard(draft.name, draft.size);
    throw error;
  }
}
