import { utf8 } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";
import type { Cipher } from "../crypto/cipher.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import { KvTable } from "./kv_table.ts";

/** One version of a module's stored format, such as `identity-v1`. */
export interface SettingsFormat<T> {
  readonly name: string;
  /** Turns that version's JSON into today's value, or throws. */
  readonly parse: (json: unknown) => T;
}

/**
 * A module's own sealed JSON values. They are written under its newest root and read from any, so a new format needs
 * no migration. A change bumps the `settings` topic.
 */
export class Settings<T> {
  readonly #roots: readonly (SettingsFormat<T> & { table: KvTable })[];

  constructor(cipher: Cipher, newestFirst: readonly [SettingsFormat<T>, ...SettingsFormat<T>[]]) {
    this.#roots = newestFirst.map((root) => ({ ...root, table: new KvTable(cipher, `/${root.name}`) }));
  }

  get(reader: Reader, key: string): T | undefined {
    for (const root of this.#roots) {
      const bytes = root.table.get(reader, utf8(key));
      if (bytes) return decode(root, bytes);
    }
    return undefined;
  }

  all(reader: Reader): Map<string, T> {
    const values = new Map<string, T>();
    for (const root of this.#roots.toReversed()) {
      for (const { key, value } of root.table.iterate(reader)) {
        values.set(new TextDecoder().decode(key), decode(root, value));
      }
    }
    return values;
  }

  put(tx: Transaction, key: string, value: T): void {
    this.delete(tx, key);
    this.#roots[0]!.table.put(tx, utf8(key), utf8(JSON.stringify(value)));
  }

  delete(tx: Transaction, key: string): boolean {
    return this.#roots.filter((root) => root.table.delete(tx, utf8(key))).length > 0;
  }
}

function decode<T>(root: SettingsFormat<T>, bytes: Uint8Array): T {
  try {
    return root.parse(JSON.parse(new TextDecoder().decode(bytes)));
  } catch {
    // The parser's own error could quote a secret.
    throw new StoreError("serialization", `A value under ${root.name} is not in that format. Restore a backup.`);
  } finally {
    bytes.fill(0);
  }
}
