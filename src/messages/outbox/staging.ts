import { concat, NO_BYTES } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { encodeContent } from "../../base/message/content.ts";
import { MAX_INLINE_BYTES, type PayloadDigest } from "../../base/message/delivery.ts";
import type { SpoolDraft } from "../../store/spool.ts";
import { type MessageLimits, payloadTooLarge } from "../message_limits.ts";
import type { NewMessage } from "./outbox.ts";

/** A message that is ready for its transaction: a large payload is already durable in the spool. */
export interface StagedMessage {
  readonly message: NewMessage;
  readonly content: Uint8Array;
  readonly size: number;
  readonly spooled?: SpooledPayload;
  /** For a message to a group, unless it seemed to be a repeat. */
  readonly members?: readonly string[];
}

interface SpooledPayload {
  readonly draft: Pick<SpoolDraft, "name" | "attach">;
  readonly digest: PayloadDigest;
  /** True if a later message of the commit has the same file. That one attaches it, and counts its size. */
  readonly isCountedLater?: boolean;
}

/** True if a payload is in memory, and small enough for a row. */
export function isInline(payload: NewMessage["payload"]): payload is Uint8Array {
  return payload instanceof Uint8Array && payload.length <= MAX_INLINE_BYTES;
}

/** Makes a small message ready for its transaction. */
export function stageInline(message: NewMessage, payload: Uint8Array): StagedMessage {
  return { message, content: encodeContent(message.heading, payload), size: payload.length };
}

/** Reads a payload to its end, into memory while it is small and into a draft from `createDraft` once it is not. */
export async function stage(
  message: NewMessage,
  limits: MessageLimits,
  createDraft: (expectedBytes: number) => Promise<SpoolDraft>,
): Promise<StagedMessage> {
  const { payload } = message;
  const { chunks, size: expectedBytes = 0 } = payload instanceof Uint8Array
    ? { chunks: [payload], size: payload.length }
    : payload;
  let draft = expectedBytes > MAX_INLINE_BYTES ? await createDraft(expectedBytes) : undefined;
  const held: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > limits.max_message_bytes) throw new StowlineError("too_large", payloadTooLarge(limits));
    held.push(chunk);
    if (size > MAX_INLINE_BYTES) draft ??= await createDraft(size);
    if (draft) await draft.write(concat(held.splice(0)));
  }
  if (!draft) return stageInline(message, concat(held));
  return { ...stageInline(message, NO_BYTES), size, spooled: { draft, digest: await draft.finish() } };
}
