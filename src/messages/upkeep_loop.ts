import { trimMemory } from "../base/bytes/garbage.ts";
import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { type Cancel, every, sleep } from "../base/time/clock.ts";
import type { Store } from "../store/open.ts";
import { reconcileSpool, sweepSpool } from "../store/spool_recovery.ts";
import type { Transaction } from "../store/sql.ts";

const TICK_MS = 1000;
const TRIM_AFTER_TICKS = 3;
const PRUNE_EVERY_TICKS = 60;
// A reboot loses the steady time since its last mark, which would lengthen every time to live by as much.
const MARK_EVERY_TICKS = 300;

/** A bounded piece of a chore. True if it should be run again. */
export type UpkeepStep = (tx: Transaction) => boolean;

/** Something that keeps a table within its bound. */
export interface Prunable {
  /** Removes a bounded number of rows. True if more are left to remove. */
  prune(tx: Transaction): boolean;
}

/** The chores of the outbox, the inbox or the history. */
export interface MailboxUpkeep extends Prunable {
  /** At start-up. `lostFiles` are the spool files that have a row and no file. */
  recover?(tx: Transaction, lostFiles: readonly string[]): void;
  /** Undefined if no waiting message has a time to live. */
  nextExpiryTick?(): number | undefined;
  /** Turns a bounded number of expired messages into dead letters. True if more are left. */
  expire?(tx: Transaction): boolean;
  /** The other chores that have something to do now. It only reads. */
  dueSteps?(): UpkeepStep[];
}

/** Undoes what the last node on this store left half done. */
export async function recoverMailboxes(store: Store, mailboxes: readonly MailboxUpkeep[], log: Log): Promise<void> {
  const lostFiles = await store.db.write((tx) => {
    const lostFiles = reconcileSpool(tx, store.spool);
    for (const mailbox of mailboxes) mailbox.recover?.(tx, lostFiles);
    return lostFiles;
  });
  if (lostFiles.length > 0) {
    log.warn("spool files are missing; their messages are dead letters", { count: lostFiles.length });
  }
}

/** The running node's chores, once a second from its creation. While there is nothing to do they write nothing. */
export class UpkeepLoop {
  readonly #cancels: Cancel[];
  #ticks = 0;
  #quietTicks = 0;
  #commitsSinceTick = 0;
  #mayHaveFreePages = true;
  #stopped = false;
  #running: Promise<void> | undefined;
  #lastFailure = "";

  constructor(
    private readonly store: Store,
    private readonly mailboxes: readonly MailboxUpkeep[],
    private readonly otherTables: readonly Prunable[],
    private readonly log: Log,
  ) {
    const { writer, clock } = store.db;
    this.#cancels = [writer.committed.add(() => this.#commitsSinceTick++), every(clock, TICK_MS, () => this.#start())];
    this.#start();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    for (const cancel of this.#cancels) cancel();
    await this.#running;
    await this.#markTime().catch(() => {});
  }

  #start(): void {
    this.#running ??= this.#tryTick().finally(() => {
      this.#running = undefined;
    });
  }

  async #tryTick(): Promise<void> {
    try {
      await this.#tick();
      this.#lastFailure = "";
    } catch (failure) {
      const error = messageOf(failure);
      if (error !== this.#lastFailure) this.log.warn("upkeep failed; will try again", { error });
      this.#lastFailure = error;
    }
  }

  async #tick(): Promise<void> {
    const { db, spool } = this.store;
    const needsRoom = db.space.takePressure();
    const isQuiet = this.#commitsSinceTick === 0;
    this.#commitsSinceTick = 0;
    this.#mayHaveFreePages ||= !isQuiet;
    const isMarkDue = this.#ticks % MARK_EVERY_TICKS === 0;
    const isPruneDue = needsRoom || this.#ticks % PRUNE_EVERY_TICKS === 0;
    this.#ticks++;

    for (const mailbox of this.mailboxes) {
      const expiryTick = mailbox.nextExpiryTick?.();
      if (expiryTick !== undefined && expiryTick <= db.steady.now()) await this.#repeat((tx) => mailbox.expire!(tx));
      if (expiryTick !== undefined && isMarkDue) await this.#markTime();
      if (isPruneDue) await this.#repeat((tx) => mailbox.prune(tx));
      for (const step of mailbox.dueSteps?.() ?? []) await this.#repeat(step);
    }
    if (db.steady.jumped) await this.#markTime();
    if (isPruneDue) {
      for (const table of this.otherTables) await this.#repeat((tx) => table.prune(tx));
      await db.write((tx) => sweepSpool(tx, spool));
    }
    // Under load the free pages are about to be used again, so they go back only in a lull or in need.
    if (needsRoom || (this.#mayHaveFreePages && isQuiet)) await this.#returnFreePages(needsRoom);
    this.#quietTicks = isQuiet ? this.#quietTicks + 1 : 0;
    if (isQuiet && this.#quietTicks % TRIM_AFTER_TICKS === 0) trimMemory(db.clock);
  }

  async #returnFreePages(urgent: boolean): Promise<void> {
    const { space, clock } = this.store.db;
    while (!this.#stopped && space.tidy(urgent)) await sleep(clock, 1);
    space.keepReserve();
    this.#mayHaveFreePages = false;
  }

  async #repeat(step: UpkeepStep): Promise<void> {
    let hasMore = true;
    while (hasMore && !this.#stopped) hasMore = await this.store.db.write(step);
  }

  #markTime(): Promise<void> {
    const { db } = this.store;
    return db.write((tx) => db.steady.mark(tx));
  }
}
