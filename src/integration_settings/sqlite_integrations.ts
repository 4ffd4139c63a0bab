import * as v from "valibot";
import type { AuditRecorder } from "../audit/audit_log.ts";
import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import { checkName, storedSpelling } from "../base/text/names.ts";
import { checkUndeclared } from "../config/declared.ts";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import { type Integration, type IntegrationStore, MAX_INTEGRATIONS, noSuchIntegration } from "./integration.ts";

const Stored = v.object({
  name: v.string(),
  type: v.string(),
  enabled: v.boolean(),
  settings: v.record(v.string(), v.string()),
  declared_in: v.optional(v.string()),
});

/** The integrations, sealed in the node's own store. */
export class SqliteIntegrations implements IntegrationStore {
  readonly list: () => readonly Integration[];
  readonly #db: Database;
  readonly #settings: Settings<Integration>;
  readonly #changed = new Listeners();

  constructor({ db, keys }: Store, private readonly audit: AuditRecorder) {
    this.#db = db;
    this.#settings = new Settings(keys.cipher, [{ name: "integrations-v1", parse: (json) => v.parse(Stored, json) }]);
    this.list = db.watcher.cache(
      "settings",
      () => this.read(db.reader),
      () => this.#changed.emit(),
    );
  }

  get(typedName: string): Integration {
    const name = this.#spelling(typedName);
    return this.list().find((integration) => integration.name === name) ?? noSuchIntegration(name);
  }

  add(integration: Integration, actor: string): Promise<void> {
    return this.#db.write((tx) => {
      const name = checkName("new integration", this.#spelling(integration.name));
      const all = this.#settings.all(tx);
      checkUndeclared(`Integration ${name}`, all.get(name));
      if (all.has(name)) {
        throw new StowlineError("conflict", `Integration ${name} exists. Use \`stowline integration update\`.`);
      }
      if (all.size >= MAX_INTEGRATIONS) {
        throw new StowlineError("conflict", `A node has at most ${MAX_INTEGRATIONS} integrations. Remove one first.`);
      }
      this.#settings.put(tx, name, { ...integration, name });
      this.audit.record(tx, { actor, action: "integration.add", subject: name, after: publicPart(integration) });
    });
  }

  update(
    typedName: string,
    verb: string,
    actor: string,
    change: (before: Integration) => Integration,
  ): Promise<Integration> {
    return this.#db.write((tx) => {
      const name = this.#spelling(typedName);
      const before = this.#changeable(tx, name);
      const after = change(before);
      const changed = Object.keys({ ...before.settings, ...after.settings })
        .filter((key) => before.settings[key] !== after.settings[key]);
      this.#settings.put(tx, name, after);
      this.audit.record(tx, {
        actor,
        action: `integration.${verb}`,
        subject: name,
        before: publicPart(before),
        after: { ...publicPart(after), changed },
      });
      return after;
    });
  }

  remove(typedName: string, actor: string): Promise<void> {
    return this.#db.write((tx) => {
      const name = this.#spelling(typedName);
      const before = this.#changeable(tx, name);
      this.#settings.delete(tx, name);
      this.audit.record(tx, { actor, action: "integration.remove", subject: name, before: publicPart(before) });
    });
  }

  onChange(listener: () => void): Cancel {
    return this.#changed.add(listener);
  }

  /** Every integration, as that reader or transaction sees them. */
  read(reader: Reader): Integration[] {
    return [...this.#settings.all(reader).values()];
  }

  /** Stores an integration of a declared set-up, or with undefined removes it. The caller checks and audits. */
  declare(tx: Transaction, name: string, integration: Integration | undefined): void {
    if (integration) this.#settings.put(tx, name, integration);
    else this.#settings.delete(tx, name);
  }

  #spelling(name: string): string {
    return storedSpelling(name, () => this.list().map((integration) => integration.name));
  }

  #changeable(reader: Reader, name: string): Integration {
    const integration = this.#settings.get(reader, name) ?? noSuchIntegration(name);
    checkUndeclared(`Integration ${name}`, integration);
    return integration;
  }
}

// The audit log is clear, and a URL can hold a token, so it gets the names of the settings and not their values.
function publicPart({ type, enabled, settings }: Integration): object {
  return { type, enabled, channel: settings.channel, settings: Object.keys(settings).sort() };
}
