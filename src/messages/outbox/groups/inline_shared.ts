// A small payload that a group's members share is in the spool, but travels like any other small one.
import { concat } from "../../../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../../../base/errors.ts";
import { decodeContent, encodeContent } from "../../../base/message/content.ts";
import { MAX_INLINE_BYTES, type Outgoing, type Settlement } from "../../../base/message/delivery.ts";

/** True for a message whose payload is in the spool only because it is shared. */
export function hasSmallSharedPayload({ large }: Outgoing): boolean {
  return large !== undefined && large.size <= MAX_INLINE_BYTES;
}

/** The messages with such payloads read into their content, and apart from them those whose file is damaged. */
export async function inlineShared(
  page: readonly Outgoing[],
): Promise<{ messages: Outgoing[]; unreadable: Settlement[] }> {
  const messages: Outgoing[] = [];
  const unreadable: Settlement[] = [];
  for (const message of page) {
    try {
      messages.push(hasSmallSharedPayload(message) ? await withPayloadRead(message) : message);
    } catch (error) {
      if (!hasCode(error, "decryption", "not_found")) throw error;
      const reason = `Its spool file cannot be read. ${messageOf(error)}`;
      unreadable.push({ id: message.id, sequence: message.sequence, outcome: { kind: "damaged", reason } });
    }
  }
  return { messages, unreadable };
}

async function withPayloadRead({ large, ...message }: Outgoing): Promise<Outgoing> {
  const payload = concat(await Array.fromAsync(large!.read()));
  return { ...message, content: encodeContent(decodeContent(message.content), payload) };
}
