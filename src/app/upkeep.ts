import { type Cancel, every, sleep } from "../base/time/clock.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { trimMemory } from "../base/bytes/garbage.ts";
import type { Log } from "../base/log.ts";
import { reconcileSpool, sweepSpool } from "../store/spool_recovery.ts";
import type { Transaction } from "../store/sql.ts";
import type { LocalStores } from "./local_stores.ts";

const TICK_MS = 1000;
const TRIM_AFTER_TICKS = 3;
const PRUNE_EVERY_TICKS = 60;
// A reboot loses the steady time since its last mark, which would lengthen every time to live by as much.
const MARK_EVERY_TICKS = 300;

/** What a node does once, before it serves: checks the invariants, and undoes what the last one left half done. */
export async function recover({ store, channels, outbox, inbox, links }: LocalStores, log: Log): Promise<void> {
  const flaw = channels.verify();
  if (flaw) throw new StowlineError("bad_schema", flaw);
  const lostFiles = await store.db.write((tx) => {
    const lostFiles = reconcileSpool(tx, store.spool);
    outbox.upkeep.recover(tx, lostFiles);
    inbox.upkeep.recover(tx, lostFiles);
    return lostFiles;
  });
  if (lostFiles.length > 0) {
    log.warn("spool files are missing; their messages are dead letters", { count: lostFiles.length });
  }
  await links.recover();
}

/** The running node's chores. While there is nothing to do they write nothing. Returns the way to stop them. */
export function startUpkeep({ store, outbox, inbox }: LocalStores, log: Log): () => Promise<void> {
  const { db, spool } = store;
  const chores = {
    ticks: 0,
    commits: 0,
    quietTicks: 0,
    untidy: true,
    stopped: false,
    running: undefined as Promise<void> | undefined,
    failure: "",
  };
  const repeat = async (step: (tx: Transaction) => boolean): Promise<void> => {
    while (!chores.stopped && await db.write(step));
  };

  const tick = async (): Promise<void> => {
    const [pressed, quiet] = [db.space.takePressure(), chores.commits === 0];
    [chores.untidy, chores.commits] = [chores.untidy || !quiet, 0];
    const ticks = chores.ticks++;
    for (const { upkeep } of [outbox, inbox]) {
      const expiryTick = upkeep.nextExpiryTick();
      if (expiryTick !== undefined && expiryTick <= db.steady.now()) await repeat((tx) => upkeep.expire(tx));
      if (expiryTick !== undefined && ticks % MARK_EVERY_TICKS === 0) await db.write((tx) => db.steady.mark(tx));
      if (pressed || ticks % PRUNE_EVERY_TICKS === 0) await repeat((tx) => upkeep.prune(tx));
    }
    if (db.steady.jumped) await db.write((tx) => db.steady.mark(tx));
    if (pressed || ticks % PRUNE_EVERY_TICKS === 0) await db.write((tx) => sweepSpool(tx, spool));
    // Under load the free pages are about to be used again, so they go back only in a lull or in need.
    if (pressed || (chores.untidy && quiet)) {
      while (!chores.stopped && db.space.tidy(pressed)) {
        await sleep(db.clock, 1);
      }
      db.space.keepReserve();
      chores.untidy = false;
    }
    chores.quietTicks = quiet ? chores.quietTicks + 1 : 0;
    if (quiet && chores.quietTicks % TRIM_AFTER_TICKS === 0) trimMemory(db.clock);
  };
  const start = (): void => {
    chores.running ??= tick().then(() => chores.failure = "", (error) => {
      if (chores.failure !== messageOf(error)) log.warn("upkeep failed; will try again", { error: messageOf(error) });
      chores.failure = messageOf(error);
    }).then(() => chores.running = undefined);
  };

  const cancels: Cancel[] = [db.writer.committed.add(() => chores.commits++), every(db.clock, TICK_MS, start)];
  start();
  return async () => {
    chores.stopped = true;
    for (const cancel of cancels) cancel();
    await chores.running;
    await db.write((tx) => db.steady.mark(tx)).catch(() => {});
  };
}
