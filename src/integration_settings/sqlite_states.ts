import * as v from "valibot";
import type { Cancel } from "../base/time/clock.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
import type { IntegrationState, IntegrationStates } from "./integration.ts";

// A count can wait, so that a busy integration adds one commit a second and not one a message.
const SAVE_AFTER_MS = 1000;

const selectNames = sql("SELECT name FROM integration_states", [], { name: "text" });
const selectCount = sql("SELECT messages FROM integration_states WHERE name = ?", ["text"], { messages: "int" });
const replaceState = sql("REPLACE INTO integration_states VALUES (?, ?)", ["text", "int"]);
const deleteState = sql("DELETE FROM integration_states WHERE name = ?", ["text"]);

/** The part of a state that is sealed, since an error names hosts and folders from the settings. */
type Details = Omit<IntegrationState, "messages">;

const StoredDetails = v.object({
  error: v.nullable(v.string()),
  leftOut: v.optional(v.record(v.string(), v.number())),
  refusals: v.optional(v.number()),
});

/** The states, which the running node keeps in memory and saves so that commands can show them. */
export class SqliteIntegrationStates implements IntegrationStates {
  readonly #db: Database;
  readonly #details: Settings<Details>;
  readonly #unsaved = new Set<string>();
  /** What this node has reported. Undefined stands for a removal that is not saved yet. */
  readonly #own = new Map<string, IntegrationState | undefined>();
  #cancelSave: Cancel | undefined;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#details = new Settings<Details>(keys.cipher, [
      { name: "integration-states-v2", parse: (json) => v.parse(StoredDetails, json) },
      { name: "integration-errors-v1", parse: (json) => ({ error: v.parse(v.string(), json) }) },
    ]);
  }

  names(): string[] {
    const stored = this.#db.reader.all(selectNames).map(({ name }) => name);
    return [...new Set([...stored, ...this.#own.keys()])];
  }

  get(name: string): IntegrationState | undefined {
    if (this.#own.has(name)) return this.#own.get(name);
    const row = this.#db.reader.get(selectCount, name);
    return row && { messages: row.messages, ...this.#storedDetails(this.#db.reader, name) };
  }

  leave(name: string): void {
    this.#own.delete(name);
  }

  report(name: string, state: IntegrationState | undefined): void {
    const before = this.get(name);
    if (state || before) this.#own.set(name, state);
    // An idle node must not write.
    if (summaryOf(state) === summaryOf(before)) return;
    this.#unsaved.add(name);
    if (state?.error !== before?.error) void this.save();
    else this.#cancelSave ??= this.#db.clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  /** Writes what has changed. After a failure, the next save tries it again. */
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
    if (!this.#own.has(name)) return;
    const state = this.#own.get(name);
    if (!state) {
      tx.run(deleteState, name);
      this.#details.delete(tx, name);
      tx.afterCommit(() => this.#own.get(name) ?? this.leave(name));
      return;
    }
    const { messages, ...details } = state;
    tx.run(replaceState, name, messages);
    const stored = { ...this.#storedDetails(tx, name), messages };
    if (summaryOf(stored) !== summaryOf(state)) this.#details.put(tx, name, details);
  }

  // Damage here must not keep an integration from starting.
  #storedDetails(reader: Reader, name: string): Details {
    try {
      return this.#details.get(reader, name) ?? { error: null };
    } catch {
      return { error: null };
    }
  }
}

/** Equal for states that say the same. */
function summaryOf(state: IntegrationState | undefined): string | undefined {
  return state && JSON.stringify([state.error, state.messages, state.leftOut ?? {}, state.refusals ?? 0]);
}
