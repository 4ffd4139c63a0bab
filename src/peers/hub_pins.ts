import * as v from "valibot";
import type { Cancel } from "../base/time/clock.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";

/** Each hub that has run on a shared database, with the pin of the certificate that it serves from files, or null. */
export class HubPins {
  readonly #db: Database;
  readonly #pins: Settings<string | null>;
  #shared: { pin: string | null } | undefined;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#pins = new Settings(keys.cipher, [
      { name: "hub-pins-v1", parse: (json) => v.parse(v.nullable(v.string()), json) },
    ]);
  }

  read(): Map<string, string | null> {
    return this.#pins.all(this.#db.reader);
  }

  /** An agent replaces its pins, so each hub has to announce them all. Calls the listener now and after each change. */
  follow(listener: (pins: string[]) => void): Cancel {
    const tell = (): void => listener([...this.read().values()].filter((pin) => pin !== null));
    tell();
    return this.#db.watcher.listen("settings", tell);
  }

  /** Writes only if the pin is new, and once: two hubs with one name must not overwrite each other for ever. */
  async share(hub: string, pin: string | null): Promise<void> {
    const stored = this.#pins.get(this.#db.reader, hub);
    if (stored !== undefined && this.#shared?.pin === pin) return;
    if (stored !== pin) await this.#db.write((tx) => this.#pins.put(tx, hub, pin));
    this.#shared = { pin };
  }

  /** False if there was no such hub. */
  forget(tx: Transaction, hub: string): boolean {
    return this.#pins.delete(tx, hub);
  }
}
