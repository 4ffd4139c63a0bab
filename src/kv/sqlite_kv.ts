import type { AuditRecorder } from "../audit/audit_log.ts";
import { checkName } from "../base/text/names.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";
import { checkEntry, type KvEntry, type KvNamespace, type KvRange, type KvStore } from "./kv.ts";
import { KvTable } from "./kv_table.ts";

/** Users' values in the node's own store. */
export class SqliteKv implements KvStore {
  constructor(private readonly store: Store, private readonly audit: AuditRecorder) {}

  namespace(name: string, actor?: string): KvNamespace {
    const { db, keys } = this.store;
    const table = new KvTable(keys.cipher, checkName("namespace", name));
    const record = (tx: Transaction, action: string, key: Uint8Array): void => {
      if (actor) this.audit.record(tx, { actor, action, subject: `${name}/${new TextDecoder().decode(key)}` });
    };
    return {
      get: (key) => Promise.try(() => table.get(db.reader, key)),
      put: (key, value) =>
        db.write((tx) => {
          checkEntry(key, value);
          db.space.admit(2 * key.length + value.length, "local");
          table.put(tx, key, value);
          record(tx, "kv.put", key);
        }),
      delete: (key) =>
        db.write((tx) => {
          const existed = table.delete(tx, key);
          if (existed) record(tx, "kv.delete", key);
          return existed;
        }),
      async *iterate(range?: KvRange): AsyncGenerator<KvEntry> {
        for (const entry of table.iterate(db.reader, range)) yield entry;
      },
    };
  }
}
