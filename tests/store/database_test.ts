import assert from "node:assert/strict";
import { systemClock } from "../../src/base/time/clock.ts";
import { createLog } from "../../src/base/log.ts";
import { Connection } from "../../src/store/connection.ts";
import { openForWriting, SqliteDatabase } from "../../src/store/sqlite_database.ts";
import { hasTable, migrate, pendingMigrations } from "../../src/store/migrations.ts";
import { storePaths } from "../../src/store/paths.ts";
import { sql } from "../../src/store/sql.ts";
import { until } from "../support/wait.ts";

const insert = sql("INSERT INTO numbers VALUES (?)", ["int"]);
const select = sql("SELECT value FROM numbers ORDER BY rowid", [], { value: "int" });

/** The clock stands still, so that a slow machine does not cut a group short. */
function open(durability: "full" | "relaxed" = "full") {
  const paths = storePaths(Deno.makeTempDirSync({ prefix: "stowline-test-" }), "test");
  const connection = openForWriting(paths.database, durability);
  migrate(connection, 0);
  connection.exec("CREATE TABLE numbers (value INTEGER UNIQUE)");
  const [clock, log] = [{ ...systemClock, monotonicMs: () => 0 }, createLog({ level: "error", format: "text" })];
  const db = new SqliteDatabase(connection, { paths, durability, maxBytes: 0, clock, log });
  const commits: number[] = [];
  const numbers = () => db.reader.all(select).map(({ value }) => value);
  db.writer.committed.add(() => commits.push(numbers().length));
  const close = () => db.close().finally(() => Deno.removeSync(paths.dir, { recursive: true }));
  return { db, paths, connection, commits, numbers, [Symbol.asyncDispose]: close };
}

Deno.test("concurrent writes share bounded commits, in their order, and resolve only once committed", async () => {
  await using store = open();
  const values = Array.from({ length: 1500 }, (_, index) => index);
  const writes = values.map((value) => store.db.write((tx) => tx.run(insert, value)));
  assert.deepEqual(await writes[0]!.then(store.numbers), values.slice(0, 1024));
  await Promise.all(writes);
  assert.deepEqual([store.commits, store.numbers()], [[1024, 1500], values]);
});

Deno.test("a job that fails is rolled back alone, with its effects", async () => {
  await using store = open();
  const effects: number[] = [];
  const results = await Promise.allSettled([[1], [2, 1], [3]].map((values) =>
    store.db.write((tx) => {
      tx.afterCommit(() => effects.push(values[0]!));
      for (const value of values) tx.run(insert, value);
    })
  ));
  assert.deepEqual(results.map(({ status }) => status), ["fulfilled", "rejected", "fulfilled"]);
  assert.deepEqual([store.numbers(), effects, store.commits], [[1, 3], [1, 3], [2]]);
});

Deno.test("a caller that writes without pause keeps no other waiting", async () => {
  await using store = open();
  let other: Promise<unknown> | undefined;
  for (let value = 1; value <= 5; value++) {
    await store.db.write((tx) => tx.run(insert, value));
    other ??= store.db.write((tx) => tx.run(insert, 0));
  }
  assert.deepEqual(store.numbers(), [1, 0, 2, 3, 4, 5]);
});

Deno.test("another connection's lock is waited for without blocking, and its commit wakes only its topic", async () => {
  await using store = open();
  using shell = new Connection(store.paths.database);
  const woken: string[] = [];
  for (const topic of ["peers", "inbox"] as const) store.db.watcher.listen(topic, () => woken.push(topic));
  shell.exec("BEGIN IMMEDIATE; INSERT INTO numbers VALUES (1); UPDATE topics SET version = 9 WHERE name = 'peers'");
  const write = store.db.write((tx) => tx.run(insert, 2));
  await new Promise<void>((resolve) => systemClock.soon(resolve));
  shell.exec("COMMIT");
  await write;
  await until("the listener is woken", () => woken.length);
  assert.deepEqual([store.numbers(), woken], [[1, 2], ["peers"]]);
});

Deno.test("the pragmas are set, and the reader cannot write", async () => {
  await using full = open();
  await using relaxed = open("relaxed");
  const expected = { synchronous: 2, cache_size: -8000, temp_store: 2, foreign_keys: 1, auto_vacuum: 2 };
  for (const [name, value] of Object.entries(expected)) assert.equal(full.connection.pragma(name), value, name);
  assert.equal(relaxed.connection.pragma("synchronous"), 1);
  assert.equal(full.connection.get(sql("PRAGMA journal_mode", [], { journal_mode: "text" }))!.journal_mode, "wal");
  const within = (name: string, most: number) =>
    full.connection.pragma(name) > 0 && full.connection.pragma(name) <= most;
  assert(within("wal_autocheckpoint", 10_000) && within("journal_size_limit", 64 * 2 ** 20));
  assert.equal((full.db.reader as Connection).pragma("busy_timeout"), 5000);
  assert.throws(() => full.db.reader.all(insert, 1), /readonly/);
});

Deno.test("each migration is its own transaction, and a changed history names the file", () => {
  using connection = new Connection(":memory:");
  const [a, b] = ["a", "b"].map((name) => ({ name: `${name}.sql`, script: `CREATE TABLE ${name} (x)\n` }));
  assert.throws(() => migrate(connection, 0, [a!, { ...b!, script: `${b!.script}; nonsense` }]), /syntax/);
  assert.deepEqual([hasTable(connection, "a"), hasTable(connection, "b")], [true, false]);
  migrate(connection, 0, [a!, b!]);
  assert.deepEqual(pendingMigrations(connection, [{ ...a!, script: a!.script.replace("\n", "\r\n") }, b!]), []);
  assert.throws(() => pendingMigrations(connection, [{ ...a!, script: "" }, b!]), /a\.sql was altered/);
  assert.throws(() => pendingMigrations(connection, [a!]), /b\.sql is unknown/);
  connection.exec("DELETE FROM migrations WHERE name = 'b.sql'");
  assert.throws(() => pendingMigrations(connection, [a!, b!]), /b\.sql is missing/);
});
