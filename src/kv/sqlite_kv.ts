import type { AuditRecorder } from "../audit/audit_log.ts";
import { checkName, composed, storedSpelling } from "../base/text/names.ts";
import type { Store } from "../store/open.ts";
import { diskBytesOfRows } from "../store/space.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import { checkEntry, type KvEntry, type KvNamespace, type KvRange, type KvStore } from "./kv.ts";
import { KvTable, namespacesIn } from "./kv_table.ts";
import { notify } from "./notices.ts";

/** Users' namespaces in the node's own store. Each change notifies the topic `kv:NAMESPACE`. */
export class SqliteKv implements KvStore {
  constructor(private readonly store: Store, private readonly audit: AuditRecorder) {}

  namespace(name: string, actor?: string): KvNamespace {
    const { db } = this.store;
    const rows = this.rowsOf(name, actor);
    return {
      get: (key) => Promise.try(() => rows.get(db.reader, key)),
      put: (key, value) => db.write((tx) => rows.put(tx, key, value)),
      delete: (key) => db.write((tx) => rows.delete(tx, key)),
      async *iterate(range?: KvRange): AsyncGenerator<KvEntry> {
        for (const entry of rows.iterate(db.reader, range)) yield entry;
      },
    };
  }

  /** A namespace for use inside a caller's transaction. */
  rowsOf(name: string, actor?: string): Pick<KvTable, "get" | "put" | "delete" | "iterate"> {
    const { db, keys } = this.store;
    const shownName = checkName("namespace", composed(name));
    const tableIn = (reader: Reader): KvTable =>
      new KvTable(keys.cipher, storedSpelling(name, () => namespacesIn(reader)));
    const report = (tx: Transaction, action: string, key: Uint8Array): void => {
      notify(tx, `kv:${shownName}`);
      if (actor) this.audit.record(tx, { actor, action, subject: `${shownName}/${new TextDecoder().decode(key)}` });
    };
    return {
      get: (reader, key) => tableIn(reader).get(reader, key),
      put(tx, key, value) {
        checkEntry(key, value);
        if (!db.space.makeFit(tx, diskBytesOfRows(2 * key.length + value.length), "local")) throw db.space.fullError();
        tableIn(tx).put(tx, key, value);
        report(tx, "kv.put", key);
      },
      delete(tx, key) {
        const existed = tableIn(tx).delete(tx, key);
        if (existed) report(tx, "kv.delete", key);
        return existed;
      },
      iterate: (reader, range) => tableIn(reader).iterate(reader, range),
    };
  }
}
