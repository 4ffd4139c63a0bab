import { NO_BYTES, sameBytes } from "../../base/bytes/bytes.ts";
import { DAY_MS } from "../../base/text/units.ts";
import type { KeyedHash } from "../../crypto/hash.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { NewMessage, SendReceipt } from "./outbox.ts";
import { RefusedMessageError } from "./refused_message.ts";
import type { StagedMessage } from "./staging.ts";

const KEEP_MS = 7 * DAY_MS;
const HASH_BYTES = 16;
const PRUNE_PAGE = 1000;

const selectKey = sql("SELECT request_hash, message_id, sequence FROM idempotency_keys WHERE key_hash = ?", ["blob"], {
  request_hash: "blob",
  message_id: "text",
  sequence: "int",
});
const insertKey = sql("INSERT INTO idempotency_keys VALUES (?, ?, ?, ?, ?)", ["int", "blob", "blob", "text", "int"]);
const selectPage = sql(
  `SELECT sequence, created_tick,
     coalesce((SELECT sequence - span < k.sequence FROM outbox WHERE sequence >= k.sequence ORDER BY sequence LIMIT 1), 0)
       AS held
   FROM idempotency_keys k WHERE sequence > ? ORDER BY sequence LIMIT ${PRUNE_PAGE}`,
  ["int"],
  { sequence: "int", created_tick: "int", held: "int" },
);
const deleteKey = sql("DELETE FROM idempotency_keys WHERE sequence = ?", ["int"]);

/** Keyed hashes only, so that neither a key nor a short payload can be guessed from the file. */
export interface IdempotencyHashes {
  readonly keyHash: Uint8Array;
  readonly requestHash: Uint8Array;
  /** What was hashed, for naming it in a refusal. It is not stored. */
  readonly message: NewMessage;
}

export function idempotencyHashesOf(
  hash: KeyedHash,
  sender: string,
  { message, content, spooled }: StagedMessage,
): IdempotencyHashes | undefined {
  if (message.idempotencyKey === undefined) return undefined;
  const route = JSON.stringify([message.peer, message.channel, content.length]);
  return {
    message,
    keyHash: hash("key", JSON.stringify([sender, message.idempotencyKey])).subarray(0, HASH_BYTES),
    requestHash: hash("request", route, content, spooled?.digest.sha256 ?? NO_BYTES).subarray(0, HASH_BYTES),
  };
}

/** The receipt that this request was given before. Throws if its key was used for another request. */
export function earlierReceipt(reader: Reader, claim: IdempotencyHashes): SendReceipt | undefined {
  const row = reader.get(selectKey, claim.keyHash);
  if (!row) return undefined;
  if (sameBytes(row.request_hash, claim.requestHash)) {
    return { id: row.message_id, sequence: row.sequence, repeated: true };
  }
  throw new RefusedMessageError(
    "idempotency_conflict",
    `This idempotency key belongs to message ${row.message_id}, which was different. Give each message its own key.`,
    claim.message,
  );
}

export function rememberKey(tx: Transaction, claim: IdempotencyHashes, receipt: SendReceipt, tick: number): void {
  tx.run(insertKey, receipt.sequence, claim.keyHash, claim.requestHash, receipt.id, tick);
}

/** Forgets a page of old keys whose messages have left. Returns where to go on, or undefined at the end. */
export function pruneKeys(tx: Transaction, afterSequence: number, nowTick: number): number | undefined {
  const old = tx.all(selectPage, afterSequence).filter((row) => row.created_tick < nowTick - KEEP_MS);
  for (const row of old) if (!row.held) tx.run(deleteKey, row.sequence);
  return old.length === PRUNE_PAGE ? old.at(-1)!.sequence : undefined;
}
