import { DatabaseSync, type SQLInputValue, type StatementSync } from "node:sqlite";
import { diskFullError, messageOf, StoreError, StowlineError } from "../base/errors.ts";
import { DamageError } from "./damage_log.ts";
import type { ReadSession, WriteSession } from "./session.ts";
import type { Args, Columns, Params, Row, Statement, Transaction } from "./sql.ts";
import { widenedInserts } from "./wide_inserts.ts";

const SQLITE_BUSY = 5;
const SQLITE_CORRUPT = 11;
const SQLITE_FULL = 13;
const SQLITE_NOTADB = 26;
// What a bad sector gives.
const SQLITE_IOERR_READ = 266;
const SQLITE_IOERR_CORRUPTFS = 8458;
// What a full disk gives when the WAL's index has to grow.
const SQLITE_IOERR_SHMSIZE = 4874;

/**
 * A worker's whole program, since the driver blocks its thread for a whole copy or scan. Each message is one step,
 * answered with the error's text or with null. The open read transaction keeps other writers from restarting the copy.
 */
export const WORKER_SOURCE = `
  import { backup, DatabaseSync } from "node:sqlite";
  let source;
  const steps = {
    open: (path) => (source = new DatabaseSync(path, { readOnly: true })).exec("PRAGMA busy_timeout = 5000"),
    begin: () => source.exec("BEGIN; SELECT count(*) FROM sqlite_schema"),
    async copy(path) {
      await backup(source, path, { rate: 1000 });
      source.close();
      using copy = new DatabaseSync(path);
      copy.exec("PRAGMA journal_mode = DELETE");
      const { quick_check } = copy.prepare("PRAGMA quick_check(1)").get();
      if (quick_check !== "ok") throw new Error(quick_check);
    },
    ask(query) {
      const row = source.prepare(query).get();
      if (row) throw new Error(Object.values(row)[0]);
    },
    close: () => source?.isOpen && source.close(),
  };
  self.onmessage = ({ data: [step, argument] }) =>
    Promise.try(steps[step], argument).then(() => self.postMessage(null), (error) => self.postMessage(error.message));
`;

/** One column that a statement returns. */
export interface ResultColumn {
  readonly name: string;
  /** The table and the column that it comes from. Null for an expression. */
  readonly table: string | null;
  readonly column: string | null;
}

/** What a connection needs of the driver. */
export type SqliteHandle = Pick<DatabaseSync, "isOpen" | "isTransaction" | "prepare" | "exec" | "close">;

/** One SQLite connection, with its prepared statements, that throws only the project's own errors. */
export class Connection implements ReadSession, WriteSession {
  /** Opens the driver's connection. The simulation replaces it, to keep connections from one run to the next. */
  static openHandle = (path: string, readOnly: boolean): SqliteHandle => new DatabaseSync(path, { readOnly });

  /** Told of damage before it is thrown, whoever then catches it. */
  onDamage: (error: DamageError) => void = () => {};
  readonly #db: SqliteHandle;
  readonly #prepared = new Map<string, StatementSync>();

  constructor(readonly path: string, readOnly = false) {
    this.#db = this.#guard(() => Connection.openHandle(path, readOnly));
    this.exec("PRAGMA busy_timeout = 5000");
  }

  get inTransaction(): boolean {
    return this.#db.isTransaction;
  }

  get<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C> | undefined {
    const { text } = statement;
    return this.#guard(() => this.#prepare(text).get(...args as SQLInputValue[]) as Row<C> | undefined, text);
  }

  all<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Row<C>[] {
    return this.#guard(() => this.#prepare(statement.text).all(...args as SQLInputValue[]) as Row<C>[], statement.text);
  }

  *each<P extends Params, C extends Columns>(statement: Statement<P, C>, ...args: Args<P>): Iterable<Row<C>> {
    try {
      yield* this.#prepare(statement.text).iterate(...args as SQLInputValue[]) as Iterable<Row<C>>;
    } catch (error) {
      throw this.#translate(error, statement.text);
    }
  }

  run<P extends Params>(statement: Statement<P>, ...args: Args<P>): number {
    return this.#guard(
      () => Number(this.#prepare(statement.text).run(...args as SQLInputValue[]).changes),
      statement.text,
    );
  }

  queue<P extends Params>(statement: Statement<P>, ...args: Args<P>): boolean {
    return this.run(statement, ...args) > 0;
  }

  insertAll<P extends Params>(statement: Statement<P>, rows: readonly Args<P>[]): void {
    for (const [wide, args] of widenedInserts(statement, rows)) this.run(wide, ...args);
  }

  snapshot<T>(read: () => T): T {
    this.control("BEGIN");
    try {
      return read();
    } finally {
      if (this.inTransaction) this.commit();
    }
  }

  begin(): void {
    this.control("BEGIN IMMEDIATE");
  }

  commit(): void {
    this.control("COMMIT");
  }

  rollBack(): void {
    if (this.inTransaction) this.control("ROLLBACK");
  }

  beginJob(): void {
    this.control("SAVEPOINT job");
  }

  keepJob(): void {
    this.control("RELEASE job");
  }

  undoJob(): void {
    this.control("ROLLBACK TO job");
    this.keepJob();
  }

  /** For migrations and for pragmas that are set once. */
  exec(script: string): void {
    this.#guard(() => this.#db.exec(script));
  }

  /** For transaction control, which is prepared once and run often. */
  control(text: string): void {
    this.#guard(() => this.#prepare(text).run());
  }

  /** The first column of a pragma's first row. */
  pragma(text: string): number {
    return this.#guard(() => Number(Object.values(this.#prepare(`PRAGMA ${text}`).get() ?? {})[0]));
  }

  /** Prepares a statement without running it. */
  describe(text: string): ResultColumn[] {
    return this.#guard(() => this.#db.prepare(text).columns());
  }

  /**
   * One transaction of any size. The writer's savepoints would keep a copy of every changed page in memory; without
   * them the pages go to the WAL as the cache fills.
   */
  transact<T>(work: (tx: Transaction) => T): T {
    const effects: (() => void)[] = [];
    this.begin();
    try {
      const result = work({
        get: (statement, ...args) => this.get(statement, ...args),
        all: (statement, ...args) => this.all(statement, ...args),
        each: (statement, ...args) => this.each(statement, ...args),
        run: (statement, ...args) => this.run(statement, ...args),
        queue: (statement, ...args) => this.queue(statement, ...args),
        insertAll: (statement, rows) => this.insertAll(statement, rows),
        afterCommit: (effect) => void effects.push(effect),
      });
      this.commit();
      for (const effect of effects) effect();
      return result;
    } finally {
      this.rollBack();
    }
  }

  close(): void {
    this.#prepared.clear();
    if (this.#db.isOpen) this.#db.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #prepare(text: string): StatementSync {
    let prepared = this.#prepared.get(text);
    if (!prepared) {
      prepared = this.#db.prepare(text);
      this.#prepared.set(text, prepared);
    }
    return prepared;
  }

  #guard<T>(action: () => T, statementText = ""): T {
    try {
      return action();
    } catch (error) {
      throw this.#translate(error, statementText);
    }
  }

  #translate(cause: unknown, statementText: string): StowlineError {
    const extended = cause instanceof Error && "errcode" in cause ? Number(cause.errcode) : 0;
    const primary = extended & 0xff;
    if (primary === SQLITE_FULL || extended === SQLITE_IOERR_SHMSIZE) {
      return diskFullError(cause);
    }
    if (primary === SQLITE_BUSY) {
      return new StowlineError("locked", `Another program is holding ${this.path}. End its transaction.`, { cause });
    }
    if (
      [SQLITE_CORRUPT, SQLITE_NOTADB].includes(primary) ||
      [SQLITE_IOERR_READ, SQLITE_IOERR_CORRUPTFS].includes(extended)
    ) {
      const tables = Array.from(statementText.matchAll(/\b(?:FROM|INTO|UPDATE) (\w+)/g), ([, table]) => table!);
      const damage = new DamageError(this.path, messageOf(cause), [...new Set(tables)], cause);
      this.onDamage(damage);
      return damage;
    }
    const advice = "Check the disk, and that this user may write to the data folder. Then run `stowline check`.";
    return new StoreError("backend", `SQLite failed on ${this.path}: ${messageOf(cause)}. ${advice}`, { cause });
  }
}
