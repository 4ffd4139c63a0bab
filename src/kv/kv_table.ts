import { concat, NO_BYTES } from "../base/bytes/bytes.ts";
import type { Cipher } from "../crypto/cipher.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
import { type KvEntry, type KvRange, MAX_KEY_BYTES } from "./kv.ts";

const KEYS_PER_PAGE = 256;

const selectValue = sql("SELECT sealed FROM kv WHERE namespace = ? AND key = ?", ["text", "blob"], { sealed: "blob" });
const upsertValue = sql(
  "INSERT INTO kv VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET sealed = excluded.sealed",
  ["text", "blob", "blob"],
);
const deleteValue = sql("DELETE FROM kv WHERE namespace = ? AND key = ?", ["text", "blob"]);
const KEYS = "SELECT key FROM kv WHERE namespace = ? AND key >= ? AND key < ? ORDER BY key";
const selectAscending = sql(`${KEYS} LIMIT ${KEYS_PER_PAGE}`, ["text", "blob", "blob"], { key: "blob" });
const selectDescending = sql(`${KEYS} DESC LIMIT ${KEYS_PER_PAGE}`, ["text", "blob", "blob"], { key: "blob" });
const selectNextNamespace = sql("SELECT namespace FROM kv WHERE namespace > ? ORDER BY namespace LIMIT 1", ["text"], {
  namespace: "text",
});

/** The namespaces that hold a value. It reads one row for each. */
export function* namespacesIn(reader: Reader): Generator<string> {
  for (let row = reader.get(selectNextNamespace, ""); row; row = reader.get(selectNextNamespace, row.namespace)) {
    yield row.namespace;
  }
}

/** What a value's seal is bound to, so that it opens under no other key. */
export function kvIdentity(namespace: string, key: Uint8Array): string {
  return `kv/${namespace}/${key.toHex()}`;
}

/** The sealed rows of one namespace, for use inside a caller's transaction. */
export class KvTable {
  constructor(private readonly cipher: Cipher, private readonly namespace: string) {}

  get(reader: Reader, key: Uint8Array): Uint8Array | undefined {
    const row = reader.get(selectValue, this.namespace, key);
    return row && this.cipher.open(row.sealed, kvIdentity(this.namespace, key));
  }

  put(tx: Transaction, key: Uint8Array, value: Uint8Array): void {
    tx.run(upsertValue, this.namespace, key, this.cipher.seal(value, kvIdentity(this.namespace, key)));
  }

  delete(tx: Transaction, key: Uint8Array): boolean {
    return tx.run(deleteValue, this.namespace, key) > 0;
  }

  /** Holds one value at a time, and no read open between two. */
  *iterate(reader: Reader, { prefix = NO_BYTES, reverse = false, limit = 0 }: KvRange = {}): Generator<KvEntry> {
    let from = prefix;
    // Above every key that has the prefix, because none is this long.
    let before = concat([prefix, new Uint8Array(MAX_KEY_BYTES + 1).fill(0xff)]);
    for (let left = limit || Infinity;;) {
      const page = reader.all(reverse ? selectDescending : selectAscending, this.namespace, from, before);
      for (const { key } of page) {
        const value = this.get(reader, key);
        if (!value) continue;
        yield { key, value };
        if (--left <= 0) return;
      }
      if (page.length < KEYS_PER_PAGE) return;
      if (reverse) before = page.at(-1)!.key;
      else from = concat([page.at(-1)!.key, Uint8Array.of(0)]);
    }
  }
}
