import { createHash } from "node:crypto";
import { NO_BYTES, sameBytes } from "../../base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../base/message/content.ts";
import type { KeyedHash } from "../../crypto/hash.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { NewMessage, SendReceipt } from "./outbox.ts";
import { RefusedMessageError } from "./refused_message.ts";
import type { StagedMessage } from "./staging.ts";

/** The length of each hash that is kept. */
export const HASH_BYTES = 16;

const selectKey = sql("SELECT request_hash, message_id, sequence FROM idempotency_keys WHERE key_hash = ?", ["blob"], {
  request_hash: "blob",
  message_id: "text",
  sequence: "int",
});
const insertKey = sql("INSERT INTO idempotency_keys VALUES (?, ?, ?, ?, ?)", ["int", "blob", "blob", "text", "int"]);

/** What is kept of a request with an idempotency key: keyed hashes only, from which nothing can be guessed. */
export interface IdempotencyHashes {
  readonly keyHash: Uint8Array;
  readonly requestHash: Uint8Array;
  /** What was hashed, for naming it in a refusal. It is not stored. */
  readonly message: NewMessage;
}

/** The hashes for a message. Undefined if it has no idempotency key. */
export function idempotencyHashesOf(
  hash: KeyedHash,
  sender: string,
  item: StagedMessage,
): IdempotencyHashes | undefined {
  const { message } = item;
  if (message.idempotencyKey === undefined) return undefined;
  const [content, payloadHash] = comparedParts(item);
  const route = JSON.stringify([message.peer, message.channel, content.length]);
  return {
    message,
    keyHash: keyHashOf(hash, sender, message.idempotencyKey),
    requestHash: hash("request", route, content, payloadHash).subarray(0, HASH_BYTES),
  };
}

/** True if the sender has used this message's idempotency key before. */
export function hasKnownKey(reader: Reader, hash: KeyedHash, sender: string, { idempotencyKey }: NewMessage): boolean {
  return idempotencyKey !== undefined && hasKeyHash(reader, keyHashOf(hash, sender, idempotencyKey));
}

/** True if a key with this hash is remembered. */
export function hasKeyHash(reader: Reader, keyHash: Uint8Array): boolean {
  return reader.get(selectKey, keyHash) !== undefined;
}

/** The receipt that this request was given before. Throws if its key was used for another request. */
export function earlierReceipt(reader: Reader, hashes: IdempotencyHashes): SendReceipt | undefined {
  const row = reader.get(selectKey, hashes.keyHash);
  if (!row) return undefined;
  if (sameBytes(row.request_hash, hashes.requestHash)) {
    return { id: row.message_id, sequence: row.sequence, repeated: true };
  }
  throw new RefusedMessageError(
    "idempotency_conflict",
    `This idempotency key belongs to message ${row.message_id}, which was different. Give each message its own key.`,
    hashes.message,
  );
}

/** Ties a key to the message that it was first used for. */
export function rememberKey(
  tx: Transaction,
  hashes: Omit<IdempotencyHashes, "message">,
  receipt: Pick<SendReceipt, "id" | "sequence">,
  tick: number,
): void {
  tx.queue(insertKey, receipt.sequence, hashes.keyHash, hashes.requestHash, receipt.id, tick);
}

function keyHashOf(hash: KeyedHash, sender: string, key: string): Uint8Array {
  return hash("key", JSON.stringify([sender, key])).subarray(0, HASH_BYTES);
}

/** Whether a group's payload is in the spool depends on the group's size, which may differ for a repeat. */
function comparedParts({ message, content, spooled }: StagedMessage): [content: Uint8Array, payloadHash: Uint8Array] {
  if (spooled || !message.group) return [content, spooled?.digest.sha256 ?? NO_BYTES];
  const payloadHash = createHash("sha256").update(decodeContent(content).payload).digest();
  return [encodeContent(message.heading, NO_BYTES), payloadHash];
}
