// A copy of the database, and its spool files, as they all were at one commit.
import { join } from "node:path";
import { type Clock, sleep } from "../base/time/clock.ts";
import { hasCode, StoreError } from "../base/errors.ts";
import { openIfPresent } from "../base/files/io.ts";
import { Connection } from "./connection.ts";
import { hasTable } from "./migrations.ts";
import type { StorePaths } from "./paths.ts";
import { type Reader, sql } from "./sql.ts";
import { SqliteWorker } from "./worker.ts";

const LOCK_TIMEOUT_MS = 60_000;
const OPENS_PER_TURN = 100;

// A file that is still being written belongs to a message that this node has not accepted yet.
const FINISHED = "owned = 1 AND name NOT IN (SELECT spool FROM inbox_transfers)";
/** The spool files that are whole. */
export const selectFinished = sql(`SELECT name, size, sealed FROM spool_files WHERE ${FINISHED}`, [], {
  name: "text",
  size: "int",
  sealed: "blob",
});
const deleteUnfinished = sql(`DELETE FROM spool_files WHERE NOT (${FINISHED})`, []);
const deleteTransfers = sql("DELETE FROM inbox_transfers", []);

/** The spool files that belong to a copy of the database. */
export interface Snapshot extends Disposable {
  /** Held open, so each can be read even after its message has left. Undefined for one that was lost before. */
  readonly files: ReadonlyMap<string, Deno.FsFile | undefined>;
}

/** The spool files of accepted messages. */
export function finishedFiles(reader: Reader): { name: string; size: number; sealed: Uint8Array }[] {
  return hasTable(reader, "inbox_transfers") ? reader.all(selectFinished) : [];
}

/** For the copy, which has none of their files. */
export function forgetUnfinishedFiles(connection: Connection): void {
  if (!hasTable(connection, "inbox_transfers")) return;
  connection.transact((tx) => tx.run(deleteUnfinished) + tx.run(deleteTransfers));
}

/** Copies the database to `target` on another thread. Writers wait only while the moment is being fixed. */
export async function takeSnapshot(paths: StorePaths, target: string, clock: Clock): Promise<Snapshot> {
  using undo = new DisposableStack();
  const files = undo.adopt(
    new Map<string, Deno.FsFile | undefined>(),
    (files) => files.forEach((file) => file?.close()),
  );
  const hold = (name: string): void => {
    if (!files.get(name)) files.set(name, openIfPresent(join(paths.spool, name)));
  };
  // Opened first and closed last, since only a connection that can write tidies the WAL away.
  using locking = new Connection(paths.database);
  await using copier = startCopier(paths.database);
  await copier.step("open", paths.database);
  for (const [index, { name }] of finishedFiles(locking).entries()) {
    hold(name);
    if (index % OPENS_PER_TURN === 0) await sleep(clock, 0);
  }

  // A file goes only after the commit that removes its row, so while nobody can commit every row has its file.
  await lockWriters(locking, clock);
  await copier.step("begin");
  const names = new Set(finishedFiles(locking).map(({ name }) => name));
  names.forEach(hold);
  locking.control("ROLLBACK");

  for (const [name, file] of files) if (!names.has(name) && files.delete(name)) file?.close();
  await copier.step("copy", target);
  const held = undo.move();
  return { files, [Symbol.dispose]: () => held.dispose() };
}

/** Copies the database alone, as of one commit, and keeps no writer waiting. */
export async function copyDatabase(database: string, target: string): Promise<void> {
  await using copier = startCopier(database);
  await copier.step("open", database);
  await copier.step("begin");
  await copier.step("copy", target);
}

async function lockWriters(connection: Connection, clock: Clock): Promise<void> {
  connection.exec("PRAGMA busy_timeout = 0");
  for (const deadlineMs = clock.monotonicMs() + LOCK_TIMEOUT_MS;; await sleep(clock, 1)) {
    try {
      return connection.control("BEGIN IMMEDIATE");
    } catch (error) {
      if (!hasCode(error, "locked") || clock.monotonicMs() > deadlineMs) throw error;
    }
  }
}

function startCopier(
  database: string,
): { step(...args: Parameters<SqliteWorker["step"]>): Promise<void> } & AsyncDisposable {
  const worker = new SqliteWorker();
  return {
    async step(name, path): Promise<void> {
      const problem = await worker.step(name, path);
      if (problem === undefined) return;
      const advice = "Check the space where the copy goes, and run `stowline check`.";
      throw new StoreError("backend", `${database} could not be copied: ${problem}. ${advice}`);
    },
    [Symbol.asyncDispose]: () => worker[Symbol.asyncDispose](),
  };
}
