import * as v from "valibot";
import type { KeyedHash } from "../crypto/hash.ts";
import { Settings } from "../kv/settings.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";

/** The keys that seal agents' bundles. They are derived, but an agent that came from NATS keeps the one that it has. */
export class BundleKeys {
  readonly #kept: Settings<string>;
  readonly #hash: KeyedHash;

  constructor(private readonly store: Store) {
    this.#kept = new Settings(store.keys.cipher, [{
      name: "bundle-keys-v1",
      parse: (json) => v.parse(v.string(), json),
    }]);
    this.#hash = store.keys.hasher("bundle keys");
  }

  /** The key for an agent's name and token. */
  readonly of: KeyedHash = (login) => {
    const kept = this.#kept.get(this.store.db.reader, String(login));
    return kept ? Uint8Array.fromHex(kept) : this.#hash(login);
  };

  keep(tx: Transaction, login: string, key: Uint8Array): void {
    this.#kept.put(tx, login, key.toHex());
  }
}
