import * as v from "valibot";
import { sequenceOf } from "../../base/message/message_id.ts";
import { keyedHash } from "../../crypto/hash.ts";
import { Settings } from "../../kv/settings.ts";
import type { Store } from "../../store/open.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { earlierReceipt, HASH_BYTES } from "./idempotency.ts";
import type { SendReceipt } from "./outbox.ts";
import type { StagedMessage } from "./staging.ts";

const KEY = "nats";
const MOVED = v.object({ hashKey: v.string(), throughSequence: v.number() });

const selectOldKey = sql("SELECT sequence FROM idempotency_keys WHERE sequence <= ? LIMIT 1", ["int"], {
  sequence: "int",
});

type MovedRecord = v.InferOutput<typeof MOVED>;

/**
 * The idempotency keys that came from a cluster on NATS. It kept only hashes of them, under a key of its own. So that
 * key is kept, and a request is looked up in both ways, until the last of them has been forgotten.
 */
export class MovedKeys {
  readonly #settings: Settings<MovedRecord>;
  readonly #record: () => MovedRecord | undefined;

  constructor({ db, keys }: Store) {
    this.#settings = new Settings(keys.cipher, [{ name: "moved-keys-v1", parse: (json) => v.parse(MOVED, json) }]);
    this.#record = db.watcher.cache("settings", () => this.#settings.get(db.reader, KEY));
  }

  /** Notes that the keys up to this sequence were hashed under `hashKey`. */
  keep(tx: Transaction, hashKey: Uint8Array, throughSequence: number): void {
    this.#settings.put(tx, KEY, { hashKey: hashKey.toHex(), throughSequence });
  }

  /** Like `earlierReceipt`. The hashes are made as in cluster/nats/outbox/intake.ts. */
  earlierReceipt(
    reader: Reader,
    sender: string,
    { message, content, spooled }: StagedMessage,
  ): SendReceipt | undefined {
    const record = this.#record();
    if (!record) return undefined;
    const hash = keyedHash(Uint8Array.fromHex(record.hashKey));
    const route = JSON.stringify([message.peer, message.channel, spooled?.digest.sha256.toHex()]);
    const receipt = earlierReceipt(reader, {
      message,
      keyHash: hash("token", JSON.stringify(["key", sender, message.idempotencyKey])).subarray(0, HASH_BYTES),
      requestHash: hash("request", route, content).subarray(0, HASH_BYTES),
    });
    return receipt && { ...receipt, sequence: sequenceOf(receipt.id) };
  }

  prune(tx: Transaction): void {
    const record = this.#record();
    if (record && !tx.get(selectOldKey, record.throughSequence)) this.#settings.delete(tx, KEY);
  }
}
