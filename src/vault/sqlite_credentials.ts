import type { AuditRecorder } from "../audit/audit_log.ts";
import type { Cancel } from "../base/time/clock.ts";
import { Listeners } from "../base/listeners.ts";
import type { Database } from "../store/database.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
import { type Credential, type CredentialStore, noSuchCredential } from "./credential_store.ts";

const selectAll = sql("SELECT * FROM credentials ORDER BY provider", [], {
  provider: "text",
  key_version: "int",
  salt: "blob",
  iv: "blob",
  data: "blob",
});
const replaceOne = sql("REPLACE INTO credentials VALUES (?, ?, ?, ?, ?)", ["text", "int", "blob", "blob", "blob"]);
const deleteOne = sql("DELETE FROM credentials WHERE provider = ?", ["text"]);

export function readCredentials(reader: Reader): Credential[] {
  return reader.all(selectAll).map((row) => ({ ...row }));
}

/** Stores a credential with no audit entry, as a rotation does. */
export function writeCredential(tx: Transaction, { provider, key_version, salt, iv, data }: Credential): void {
  tx.run(replaceOne, provider, key_version, salt, iv, data);
}

/** The credentials in the node's own store. */
export function deleteCredential(tx: Transaction, provider: string): void {
  tx.run(deleteOne, provider);
}

export class SqliteCredentials implements CredentialStore {
  readonly #changed = new Listeners();
  readonly #cached: () => ReadonlyMap<string, Credential>;

  constructor(private readonly db: Database, private readonly audit: AuditRecorder) {
    const load = (): Map<string, Credential> => new Map(readCredentials(db.reader).map((row) => [row.provider, row]));
    this.#cached = db.watcher.cache("credentials", load, () => this.#changed.emit());
  }

  get(provider: string): Credential | undefined {
    return this.#cached().get(provider);
  }

  list(): readonly Credential[] {
    return [...this.#cached().values()];
  }

  put(credential: Credential, actor: string): Promise<void> {
    const { provider: subject, key_version } = credential;
    return this.db.write((tx) => {
      const replaced = tx.run(deleteOne, subject) > 0;
      writeCredential(tx, credential);
      this.audit.record(tx, {
        actor,
        action: "credential.put",
        subject,
        before: { present: replaced },
        after: { key_version },
      });
    });
  }

  delete(provider: string, actor: string): Promise<void> {
    return this.db.write((tx) => {
      if (tx.run(deleteOne, provider) === 0) throw noSuchCredential(provider);
      this.audit.record(tx, { actor, action: "credential.delete", subject: provider, before: { present: true } });
    });
  }

  onChange(listener: () => void): Cancel {
    return this.#changed.add(listener);
  }
}
