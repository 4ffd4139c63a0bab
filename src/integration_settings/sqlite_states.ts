import * as v from "valibot";
import type { Cancel } from "../base/time/clock.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
import type { IntegrationState, IntegrationStates } from "./integration.ts";

// A count can wait, so that a busy integration adds one commit a second and not one a message.
const SAVE_AFTER_MS = 1000;

const selectAll = sql("SELECT name, messages FROM integration_states", [], { name: "text", messages: "int" });
const replaceState = sql("REPLACE INTO integration_states VALUES (?, ?)", ["text", "int"]);
const deleteState = sql("DELETE FROM integration_states WHERE name = ?", ["text"]);

/** The running node keeps the states in memory, and saves a change so that commands can show it. */
export class SqliteIntegrationStates implements IntegrationStates {
  readonly #db: Database;
  /** Sealed, since an error names hosts and folders from the settings. */
  readonly #errors: Settings<string>;
  readonly #unsaved = new Set<string>();
  #own: Map<string, IntegrationState> | undefined;
  #cancelSave: Cancel | undefined;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#errors = new Settings(keys.cipher, [{
      name: "integration-errors-v1",
      parse: (json) => v.parse(v.string(), json),
    }]);
  }

  all(): ReadonlyMap<string, IntegrationState> {
    return this.#own ?? this.#load();
  }

  report(name: string, state: IntegrationState | undefined): void {
    this.#own ??= this.#load();
    const before = this.#own.get(name);
    // An idle node must not write.
    if (state?.error === before?.error && state?.messages === before?.messages) return;
    if (state) this.#own.set(name, state);
    else this.#own.delete(name);
    this.#unsaved.add(name);
    if (state?.error !== before?.error) void this.save();
    else this.#cancelSave ??= this.#db.clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  async save(): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const names = [...this.#unsaved];
    this.#unsaved.clear();
    if (names.length === 0) return;
    await this.#db.write((tx) => names.forEach((name) => this.#write(tx, name)))
      .catch(() => names.forEach((name) => this.#unsaved.add(name)));
  }

  #write(tx: Transaction, name: string): void {
    const state = this.#own!.get(name);
    if (state) tx.run(replaceState, name, state.messages);
    else tx.run(deleteState, name);
    if (!state?.error) this.#errors.delete(tx, name);
    else if (this.#storedError(tx, name) !== state.error) this.#errors.put(tx, name, state.error);
  }

  // It is only a display, and must not keep an integration from starting.
  #storedError(reader: Reader, name: string): string | null {
    try {
      return this.#errors.get(reader, name) ?? null;
    } catch {
      return null;
    }
  }

  #load(): Map<string, IntegrationState> {
    const { reader } = this.#db;
    return new Map(
      reader.all(selectAll).map(({ name, messages }) => [name, { messages, error: this.#storedError(reader, name) }]),
    );
  }
}
