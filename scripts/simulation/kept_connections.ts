// Opening a store's connections and preparing their statements would be a third of a seed. So they stay open from run
// to run, and a machine's files are replaced underneath them.
import { DatabaseSync, type StatementSync } from "node:sqlite";
import { Connection, type SqliteHandle } from "../../src/store/connection.ts";

/** Setting one of these again would make SQLite prepare every statement again. */
const SET_ONCE = /PRAGMA (foreign_keys|temp_store) = \w+/g;

/** One real connection, which is lent to one user at a time. */
class KeptConnection {
  isLent = false;
  readonly #db: DatabaseSync;
  readonly #prepared = new Map<string, StatementSync>();
  readonly #scriptsRun = new Set<string>();

  constructor(readonly path: string, readonly readOnly: boolean) {
    this.#db = new DatabaseSync(path, { readOnly });
  }

  /** To its user, the handle is a new connection, and is as dead after `close` as a real one. */
  lend(): SqliteHandle {
    this.isLent = true;
    let lent: DatabaseSync | undefined = this.#db;
    const open = (): DatabaseSync => {
      if (!lent) throw new Error("database is not open");
      return lent;
    };
    return {
      get isOpen(): boolean {
        return lent !== undefined;
      },
      get isTransaction(): boolean {
        return open().isTransaction;
      },
      prepare: (text) => this.#prepare(open(), text),
      exec: (script) => {
        open().exec(this.#scriptsRun.has(script) ? script.replace(SET_ONCE, "") : script);
        this.#scriptsRun.add(script);
      },
      close: () => {
        this.#takeBack(open());
        lent = undefined;
      },
    };
  }

  close(): void {
    this.#db.close();
  }

  #prepare(db: DatabaseSync, text: string): StatementSync {
    return this.#prepared.getOrInsertComputed(text, () => db.prepare(text));
  }

  #takeBack(db: DatabaseSync): void {
    if (db.isTransaction) db.exec("ROLLBACK");
    // The files may be others by the next use, so no page may stay in the cache.
    db.exec("PRAGMA shrink_memory");
    this.isLent = false;
  }
}

/** Until it is disposed of, keeps every connection to a database inside this folder. */
export function keepConnections(folder: string): Disposable {
  const { openHandle } = Connection;
  const kept: KeptConnection[] = [];
  Connection.openHandle = (path, readOnly) => {
    if (!path.startsWith(folder)) return openHandle(path, readOnly);
    const free = kept.find((each) => !each.isLent && each.path === path && each.readOnly === readOnly);
    if (free) return free.lend();
    const added = new KeptConnection(path, readOnly);
    kept.push(added);
    return added.lend();
  };
  return {
    [Symbol.dispose](): void {
      Connection.openHandle = openHandle;
      for (const each of kept) each.close();
    },
  };
}
