import * as v from "valibot";
import { Settings } from "../kv/settings.ts";
import type { Store } from "../store/open.ts";
import type { Reader, Transaction } from "../store/sql.ts";

const Stored = v.object({ declared_in: v.string(), file: v.optional(v.string()), env: v.optional(v.string()) });

/** The config that declares a credential, and the file or the variable that its secret is read from. */
export type CredentialSource = Readonly<v.InferOutput<typeof Stored>>;

/** Which of the vault's credentials a config declares. */
export class DeclaredCredentials {
  /** By provider. Reads only the cache. */
  readonly all: () => ReadonlyMap<string, CredentialSource>;
  readonly #settings: Settings<CredentialSource>;

  constructor({ db, keys }: Store) {
    this.#settings = new Settings(keys.cipher, [{ name: "credentials-v1", parse: (json) => v.parse(Stored, json) }]);
    this.all = db.watcher.cache("settings", () => this.read(db.reader));
  }

  read(reader: Reader): ReadonlyMap<string, CredentialSource> {
    return this.#settings.all(reader);
  }

  /** Records a credential's source. Undefined says that it is no longer declared. */
  set(tx: Transaction, provider: string, source: CredentialSource | undefined): void {
    if (source) this.#settings.put(tx, provider, source);
    else this.#settings.delete(tx, provider);
  }
}
