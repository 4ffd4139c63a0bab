import { hasCode, messageOf, StoreError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import type { Log } from "../base/log.ts";
import type { Cancel, Clock } from "../base/time/clock.ts";
import { CommitInDoubt, type WriteSession } from "./session.ts";
import type { Transaction } from "./sql.ts";

const MAX_JOBS_PER_COMMIT = 1024;
// The driver blocks the event loop, so a long queue is committed in parts.
const MAX_GROUP_MS = 20;
// While many are writing, a commit waits for as long as each turn of the event loop brings more, up to this.
const GATHER = { afterJobs: 4, maxMs: 4 };
// Long enough for the next of a slow stream of messages to come, and share its commit.
const LAZY_DELAY_MS = 250;
const LOCK_RETRY_MS = 1;
const LOCK_TIMEOUT_MS = 60_000;

/** Does the work of several jobs at once, and gives each one's result. */
type Work<Item, T> = (tx: Transaction, items: readonly Item[]) => T[];

interface Job {
  readonly work: Work<unknown, unknown>;
  readonly item: unknown;
  /** The part of one run of `work` that this job takes up. */
  readonly share: number;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: unknown) => void;
  readonly queuedMs: number;
  /** Set until the next commit begins, if the others in the queue may then pass it. */
  givesWay?: boolean;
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
  /** The lazy jobs that wait for each other, since across a network they would slow every commit that they shared. */
  readonly #heldBack: Job[] = [];
  readonly #tx: Transaction;
  #effects: (() => void)[] = [];
  #changed = false;
  #flushDue = false;
  #lastGroupSize = 0;
  #lazyShare = 0;
  #cancelLazy: Cancel | undefined;
  #closed = false;

  constructor(private readonly connection: WriteSession, private readonly clock: Clock, private readonly log: Log) {
    this.#tx = {
      get: (statement, ...args) => connection.get(statement, ...args),
      all: (statement, ...args) => connection.all(statement, ...args),
      each: (statement, ...args) => connection.each(statement, ...args),
      run: (statement, ...args) => {
        const changes = connection.run(statement, ...args);
        this.#changed ||= changes > 0;
        return changes;
      },
      queue: (statement, ...args) => {
        if (connection.queue(statement, ...args)) this.#changed = true;
      },
      insertAll: (statement, rows) => {
        connection.insertAll(statement, rows);
        this.#changed ||= rows.length > 0;
      },
      afterCommit: (effect) => void this.#effects.push(effect),
    };
  }

  /** Resolves after the commit's fsync. A throw rolls back this job alone. `work` may be run more than once. */
  write<T>(work: (tx: Transaction) => T): Promise<T> {
    return this.writeTogether((tx) => [work(tx)], undefined, 1);
  }

  /** Like `write`, but what is queued before its commit begins goes first, and so stays together with its neighbours. */
  writeLast<T>(work: (tx: Transaction) => T): Promise<T> {
    const result = this.write(work);
    if (!this.#closed) this.#queue.at(-1)!.givesWay = true;
    return result;
  }

  /**
   * Like `write`, but neighbours in the queue that have the same `work` are passed to one call of it, until their shares
   * add up to 1. If that throws, each is tried alone.
   */
  writeTogether<Item, T>(work: Work<Item, T>, item: Item, share: number): Promise<T> {
    if (this.#heldBack.some((job) => job.work === work)) this.#releaseLazy();
    const result = this.#add(this.#queue, work, item, share);
    this.#flushSoon();
    return result;
  }

  /** Like `writeTogether`, but waits a moment for other work to share the commit, unless the shares add up to 1. */
  writeLazily<Item, T>(work: Work<Item, T>, item: Item, share: number): Promise<T> {
    const result = this.#add(this.connection.isRemote ? this.#heldBack : this.#queue, work, item, share);
    this.#lazyShare += share;
    this.#cancelLazy ??= this.clock.after(LAZY_DELAY_MS, () => {
      this.#releaseLazy();
      this.#flush();
    });
    if (this.#lazyShare >= 1) {
      this.#releaseLazy();
      this.#flushSoon();
    }
    return result;
  }

  /** Commits what is queued, and refuses anything later. */
  async close(): Promise<void> {
    this.#releaseLazy();
    const last = this.write(() => {});
    this.#closed = true;
    await last.catch(() => {});
  }

  #add<Item, T>(list: Job[], work: Work<Item, T>, item: Item, share: number): Promise<T> {
    if (this.#closed) return Promise.reject(new StoreError("backend", "The store is closed."));
    return new Promise<T>((resolve, reject) => {
      list.push({ work, item, share, resolve, reject, queuedMs: this.clock.monotonicMs() } as Job);
    });
  }

  #flushSoon(delayMs = 0): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    let seenJobs = 0;
    const flush = (): void => {
      const isGrowing = this.#lastGroupSize >= GATHER.afterJobs && this.#queue.length > seenJobs;
      seenJobs = this.#queue.length;
      if (isGrowing && this.clock.monotonicMs() - this.#queue[0]!.queuedMs < GATHER.maxMs) {
        return this.clock.soon(flush);
      }
      this.#flushDue = false;
      this.#flush();
    };
    if (delayMs > 0) this.clock.after(delayMs, flush);
    else this.clock.soon(flush);
  }

  /** Leaves the lazy jobs to the next commit. */
  #releaseLazy(): void {
    this.#cancelLazy?.();
    this.#cancelLazy = undefined;
    this.#lazyShare = 0;
    // In groups, since only neighbours share a call of their work.
    for (const jobs of Map.groupBy(this.#heldBack.splice(0), ({ work }) => work).values()) this.#queue.push(...jobs);
  }

  #flush(): void {
    if (this.#heldBack.length === 0) this.#releaseLazy();
    if (this.#queue.length === 0) return;
    const group: Job[] = [];
    try {
      this.#commit(group);
      this.#lastGroupSize = group.length;
    } catch (error) {
      this.#contain(() => this.connection.rollBack());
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
    this.connection.begin();
    const endMs = this.clock.monotonicMs() + MAX_GROUP_MS;
    if (this.#queue.length > 1 && !this.#closed) this.#letOthersPass();
    const answers: (() => void)[] = [];
    do {
      const jobs = this.#takeNeighbours();
      group.push(...jobs);
      answers.push(...this.#attempt(jobs));
    } while (
      this.#queue.length > 0 && group.length < MAX_JOBS_PER_COMMIT && this.clock.monotonicMs() < endMs
    );
    if (this.#changed) this.beforeCommit.emit(this.#tx);
    const effects = this.#effects;
    const hasChanged = this.#changed;
    const finish = (): void => {
      for (const effect of effects) this.#contain(effect);
      if (hasChanged) this.#contain(() => this.committed.emit(this.clock.monotonicMs() - startedMs));
      for (const answer of answers) answer();
    };
    try {
      this.connection.commit();
    } catch (error) {
      if (!(error instanceof CommitInDoubt)) throw error;
      return void error.outcome.then(finish, (failure) => group.forEach((job) => job.reject(failure)));
    }
    finish();
  }

  #letOthersPass(): void {
    const last = this.#queue.filter(({ givesWay }) => givesWay);
    if (last.length === 0) return;
    this.#queue.sort((a, b) => Number(a.givesWay ?? false) - Number(b.givesWay ?? false));
    for (const job of last) job.givesWay = false;
  }

  #takeNeighbours(): Job[] {
    const { work } = this.#queue[0]!;
    let count = 0;
    let share = 0;
    while (this.#queue[count]?.work === work && share < 1 && count < MAX_JOBS_PER_COMMIT) {
      share += this.#queue[count]!.share;
      count++;
    }
    return this.#queue.splice(0, count);
  }

  /** Returns how to answer each job once the commit is done. */
  #attempt(jobs: readonly Job[]): (() => void)[] {
    const effectCount = this.#effects.length;
    this.connection.beginJob();
    try {
      const values = jobs[0]!.work(this.#tx, jobs.map(({ item }) => item));
      this.connection.keepJob();
      return jobs.map((job, index) => () => job.resolve(values[index]));
    } catch (error) {
      // After some failures the database has already rolled back the whole group.
      if (!this.connection.inTransaction) throw error;
      this.connection.undoJob();
      this.#effects.length = effectCount;
      return jobs.length === 1 ? [() => jobs[0]!.reject(error)] : jobs.flatMap((job) => this.#attempt([job]));
    }
  }

  #waitForLock(error: unknown): void {
    const oldestAllowedMs = this.clock.monotonicMs() - LOCK_TIMEOUT_MS;
    while (this.#queue[0] && this.#queue[0].queuedMs < oldestAllowedMs) this.#queue.shift()!.reject(error);
    if (!this.connection.untilUnlocked) return this.#flushSoon(LOCK_RETRY_MS);
    if (this.#flushDue) return;
    this.#flushDue = true;
    void this.connection.untilUnlocked().then(() => {
      this.#flushDue = false;
      this.#flush();
    });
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
