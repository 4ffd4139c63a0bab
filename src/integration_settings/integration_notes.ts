import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";

/** Small sealed JSON values that integrations keep about their far sides, from one run of the node to the next. */
export class IntegrationNotes {
  readonly #db: Database;
  readonly #notes: Settings<unknown>;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#notes = new Settings(keys.cipher, [{ name: "integration-notes-v1", parse: (json) => json }]);
  }

  /** The note under that key, or undefined. Its owner checks its form. */
  get(key: string): unknown {
    return this.#notes.get(this.#db.reader, key);
  }

  /** Replaces a note, and resolves after the commit. Undefined removes it. */
  async put(key: string, note: unknown): Promise<void> {
    await this.#db.write((tx) => {
      if (note === undefined) this.#notes.delete(tx, key);
      else this.#notes.put(tx, key, note);
    });
  }
}
