import * as v from "valibot";
import type { ConfigSource } from "../config/mistakes.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";

const KEY = "accepted";
const Stored = v.object({ path: v.string(), text: v.string() });

/** A sealed copy of the last config that the node took up. Commands go by it while the file has a broken edit. */
export class AcceptedConfig {
  readonly #db: Database;
  readonly #key: string;
  readonly #settings: Settings<ConfigSource>;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#key = db.membership ? `${KEY}/${db.membership.hub}` : KEY;
    this.#settings = new Settings(keys.cipher, [{ name: "config-v1", parse: (json) => v.parse(Stored, json) }]);
  }

  /** Undefined if there is none, or it is damaged. */
  get(): ConfigSource | undefined {
    try {
      return this.#settings.get(this.#db.reader, this.#key);
    } catch {
      return undefined;
    }
  }

  /** Stores the copy if it differs. It never fails. */
  async save({ path, text }: ConfigSource): Promise<void> {
    const known = this.get();
    if (known?.path === path && known.text === text) return;
    try {
      await this.#db.write((tx) => this.#settings.put(tx, this.#key, { path, text }));
    } catch {
      // A node with a full store has to run, so that messages can leave.
    }
  }
}
