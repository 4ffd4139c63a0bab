import type { Cancel, Clock } from "../base/clock.ts";
import { hasCode, messageOf, StoreError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import type { Log } from "../base/log.ts";
import type { Connection } from "./connection.ts";
import type { Transaction } from "./sql.ts";

const MAX_JOBS_PER_COMMIT = 1024;
// The driver blocks the event loop, so a long queue is committed in parts.
const MAX_GROUP_MS = 20;
const LAZY_DELAY_MS = 10;
const LOCK_RETRY_MS = 1;
const LOCK_TIMEOUT_MS = 60_000;

interface Job {
  readonly work: (tx: Transaction) => unknown;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: unknown) => void;
  readonly queuedMs: number;
}

/** The one writer: a fair queue whose waiting jobs share a commit, and so an fsync. */
export class Writer {
  /** Inside each commit that changes something, after its jobs. */
  readonly beforeCommit = new Listeners<[Transaction]>();
  /** After each such commit and before its jobs resolve, with the milliseconds it took. */
  readonly committed = new Listeners<[number]>();
  /** Frees space after the disk refused a commit. If it returns true the commit is tried again. */
  onDiskFull: () => boolean = () => false;

  readonly #queue: Job[] = [];
  readonly #tx: Transaction;
  #effects: (() => void)[] = [];
  #changed = false;
  #flushDue = false;
  #cancelLazy: Cancel | undefined;
  #closed = false;

  constructor(private readonly connection: Connection, private readonly clock: Clock, private readonly log: Log) {
    // Waiting for another process happens between turns of the event loop, not inside SQLite.
    connection.exec("PRAGMA busy_timeout = 0");
    this.#tx = {
      get: (statement, ...args) => connection.get(statement, ...args),
      all: (statement, ...args) => connection.all(statement, ...args),
      each: (statement, ...args) => connection.each(statement, ...args),
      run: (statement, ...args) => {
        const changes = connection.run(statement, ...args);
        this.#changed ||= changes > 0;
        return changes;
      },
      afterCommit: (effect) => void this.#effects.push(effect),
    };
  }

  /** Resolves after the commit's fsync. A throw rolls back this job alone. `work` may be run more than once. */
  write<T>(work: (tx: Transaction) => T): Promise<T> {
    const result = this.#add(work);
    this.#flushSoon();
    return result;
  }

  /** Like `write`, but waits a moment for other work to share the commit. */
  writeLazily<T>(work: (tx: Transaction) => T): Promise<T> {
    const result = this.#add(work);
    this.#cancelLazy ??= this.clock.after(LAZY_DELAY_MS, () => this.#flush());
    return result;
  }

  /** Commits what is queued, and refuses anything later. */
  async close(): Promise<void> {
    const last = this.write(() => {});
    this.#closed = true;
    await last.catch(() => {});
  }

  #add<T>(work: (tx: Transaction) => T): Promise<T> {
    if (this.#closed) return Promise.reject(new StoreError("backend", "The store is closed."));
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ work, resolve: resolve as Job["resolve"], reject, queuedMs: this.clock.monotonicMs() });
    });
  }

  #flushSoon(delayMs = 0): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    const flush = (): void => {
      this.#flushDue = false;
      this.#flush();
    };
    if (delayMs > 0) this.clock.after(delayMs, flush);
    else this.clock.soon(flush);
  }

  #flush(): void {
    this.#cancelLazy?.();
    this.#cancelLazy = undefined;
    if (this.#queue.length === 0) return;
    const group: Job[] = [];
    try {
      this.#commit(group);
    } catch (error) {
      this.#rollBack();
      if (hasCode(error, "locked") && group.length === 0) return this.#waitForLock(error);
      if (hasCode(error, "store_full") && this.onDiskFull()) this.#queue.unshift(...group);
      else for (const job of group.length > 0 ? group : this.#queue.splice(0)) job.reject(error);
    }
    if (this.#queue.length > 0) this.#flushSoon();
  }

  /** Moves jobs from the queue into `group` as it runs them, so that the caller knows whom a failure concerns. */
  #commit(group: Job[]): void {
    const startedMs = this.clock.monotonicMs();
    this.#effects = [];
    this.#changed = false;
    this.connection.control("BEGIN IMMEDIATE");
    const answers: (() => void)[] = [];
    do {
      group.push(this.#queue.shift()!);
      answers.push(this.#attempt(group.at(-1)!));
    } while (
      this.#queue.length > 0 && group.length < MAX_JOBS_PER_COMMIT &&
      this.clock.monotonicMs() - startedMs < MAX_GROUP_MS
    );
    if (this.#changed) this.beforeCommit.emit(this.#tx);
    this.connection.control("COMMIT");

    for (const effect of this.#effects) this.#contain(effect);
    if (this.#changed) this.#contain(() => this.committed.emit(this.clock.monotonicMs() - startedMs));
    for (const answer of answers) answer();
  }

  #attempt(job: Job): () => void {
    const effectCount = this.#effects.length;
    this.connection.control("SAVEPOINT job");
    try {
      const value = job.work(this.#tx);
      this.connection.control("RELEASE job");
      return () => job.resolve(value);
    } catch (error) {
      // After some failures SQLite has already rolled back the whole group.
      if (!this.connection.inTransaction) throw error;
      this.connection.control("ROLLBACK TO job");
      this.connection.control("RELEASE job");
      this.#effects.length = effectCount;
      return () => job.reject(error);
    }
  }

  #rollBack(): void {
    this.#contain(() => this.connection.inTransaction && this.connection.control("ROLLBACK"));
  }

  #waitForLock(error: unknown): void {
    const oldestAllowedMs = this.clock.monotonicMs() - LOCK_TIMEOUT_MS;
    while (this.#queue[0] && this.#queue[0].queuedMs < oldestAllowedMs) this.#queue.shift()!.reject(error);
    this.#flushSoon(LOCK_RETRY_MS);
  }

  // A commit that happened must be reported as one, whatever goes wrong after it.
  #contain(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.log.error("a step after a transaction failed", { error: messageOf(error) });
    }
  }
}
