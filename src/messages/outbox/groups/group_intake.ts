// How one message to a group becomes a message for each member, with one stored payload.
import { KIB, NO_BYTES } from "../../../base/bytes/bytes.ts";
import { StowlineError } from "../../../base/errors.ts";
import { decodeContent } from "../../../base/message/content.ts";
import type { SpoolDraft } from "../../../store/spool.ts";
import type { Reader, Transaction } from "../../../store/sql.ts";
import type { MessageLimits } from "../../message_limits.ts";
import type { OutboxAppender } from "../append.ts";
import type { NewMessage, SendReceipt } from "../outbox.ts";
import { RefusedMessageError } from "../refused_message.ts";
import { type StagedMessage, stageInline } from "../staging.ts";
import { findGroupSend, recordGroupSend } from "./group_records.ts";

// A file costs a block and three syncs. Below either of these, a copy in each member's row costs less.
const WORTH_A_FILE = { payloadBytes: KIB, savedBytes: 16 * KIB };

/** Who gets each of a call's messages to groups. */
export interface GroupMembers {
  readonly members: ReadonlyMap<NewMessage, readonly string[]>;
  /** How many messages the whole call becomes. */
  readonly count: number;
}

/**
 * Looks the groups up, before any payload is read. Undefined if no message is for one. A repeat is passed over, since
 * it gets its first answer whatever has become of its group.
 */
export function membersByMessage(
  messages: readonly NewMessage[],
  { max_batch_messages: maxCount = Infinity }: MessageLimits,
  isRepeat: (message: NewMessage) => boolean,
): GroupMembers | undefined {
  if (!messages.some(({ group }) => group)) return undefined;
  const members = new Map<NewMessage, readonly string[]>();
  let count = 0;
  for (const message of messages) {
    if (message.group && !isRepeat(message)) members.set(message, receiversOf(message));
    count += members.get(message)?.length ?? 1;
    if (count <= maxCount || messages.length === 1) continue;
    throw new StowlineError(
      "too_large",
      `A batch has at most ${maxCount} messages (limits.max_batch_messages), and each member of a group counts as ` +
        "one. Send smaller batches.",
    );
  }
  return { members, count };
}

/** True for a payload in memory that its members had better share in the spool. */
export function isWorthSharing({ spooled, size, members = [] }: StagedMessage): boolean {
  return !spooled && size >= WORTH_A_FILE.payloadBytes && size * (members.length - 1) >= WORTH_A_FILE.savedBytes;
}

/** Moves a staged payload from memory to the spool. */
export async function shareInSpool(item: StagedMessage, draft: SpoolDraft): Promise<StagedMessage> {
  await draft.write(decodeContent(item.content).payload);
  const { content } = stageInline(item.message, NO_BYTES);
  return { ...item, content, spooled: { draft, digest: await draft.finish() } };
}

/** Adds a message for each member, and records the send. */
export function appendForGroup(tx: Transaction, appender: OutboxAppender, item: StagedMessage): SendReceipt {
  const { message, spooled } = item;
  const members = (item.members ?? receiversOf(message)).map((to, index, all) => {
    const { id, sequence } = appender.add({
      ...item,
      message: { ...message, peer: to },
      spooled: spooled && { ...spooled, isCountedLater: index < all.length - 1 },
    });
    return { to, id, sequence };
  });
  const { id, sequence } = members[0]!;
  const { createdAt } = appender;
  recordGroupSend(tx, { id, group: message.group!.name, channel: message.channel, createdAt, members });
  return { id, sequence, repeated: false, members };
}

/** The whole receipt of an earlier send to a group, from that of its first message. */
export function earlierGroupReceipt(reader: Reader, first: SendReceipt, message: NewMessage): SendReceipt {
  const members = findGroupSend(reader, first.id)?.members;
  if (members) return { ...first, members };
  throw new RefusedMessageError(
    "idempotency_conflict",
    `This was stored before, as message ${first.id}, but damage took the list of its receivers. To send it again, ` +
      "give it a new idempotency key.",
    message,
  );
}

function receiversOf(message: NewMessage): readonly string[] {
  try {
    return message.group!.members();
  } catch (error) {
    throw error instanceof StowlineError ? new RefusedMessageError(error.code, error.message, message) : error;
  }
}
