import assert from "node:assert/strict";
import { Connection } from "../../src/store/connection.ts";
import { MIGRATIONS } from "../../src/store/migration_files.ts";
import { migrate, pendingMigrations } from "../../src/store/migrations.ts";
import { schemaObjects } from "../../src/store/schema.ts";
import { madeStatement } from "../../src/store/sql.ts";
import { undoMigrations } from "../../src/store/undo_migrations.ts";

const ADDS = `
  -- A comment; with a 'quote.
  CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT DEFAULT 'a;--b') STRICT;
  INSERT INTO notes VALUES (1, 'seed');
  create unique index notes_by_text on notes (text);
  ALTER TABLE outbox_lanes ADD COLUMN weight INTEGER NOT NULL DEFAULT 7;
  ALTER TABLE outbox_lanes ADD remark TEXT;
  INSERT INTO topics (name) VALUES ('notes'), ('more notes');
  CREATE TRIGGER notes_insert AFTER INSERT ON notes
  BEGIN UPDATE topics SET version = version + 1 WHERE name = 'notes'; END;`;

function migrated(...scripts: string[]) {
  const connection = new Connection(":memory:");
  const layout = () => ({
    objects: schemaObjects(connection).map(({ name, sql }) => `${name} ${sql}`).sort(),
    topics: connection.all(madeStatement("SELECT name FROM topics")),
    version: connection.pragma("user_version"),
  });
  migrate(connection, 0);
  const before = layout();
  const added = scripts.map((script, index) => ({ name: `999${index}_next.sql`, script }));
  migrate(connection, 0, [...MIGRATIONS, ...added]);
  connection.exec("INSERT INTO outbox_lanes (peer, channel, last_sequence) VALUES ('hub', 'lab', 77)");
  return { connection, added, before, layout, [Symbol.dispose]: () => connection[Symbol.dispose]() };
}

Deno.test("undoing what a migration added gives the old layout, with what was written since", () => {
  using store = migrated(ADDS, "CREATE INDEX lanes_by_weight ON outbox_lanes (weight)");
  const { connection, added } = store;
  const neverApplied = { name: "9995_later.sql", script: "DROP TABLE outbox" };
  for (let times = 0; times < 2; times++) undoMigrations(connection, [...added, neverApplied]);
  assert.deepEqual(store.layout(), store.before);
  assert.deepEqual(pendingMigrations(connection), []);
  assert.equal(connection.get(madeStatement("SELECT last_sequence FROM outbox_lanes")).last_sequence, 77);
  migrate(connection, 0, [...MIGRATIONS, ...added]);
});

Deno.test("a migration is not undone, and nothing changes, if that would lose anything", () => {
  const cases: [string, string, RegExp][] = [
    [ADDS, "INSERT INTO notes VALUES (2, 'new')", /the table notes is in use/],
    [ADDS, "UPDATE notes SET text = 'changed'", /the table notes is in use/],
    [ADDS, "UPDATE outbox_lanes SET weight = 8", /the column outbox_lanes.weight is in use/],
    [ADDS, "UPDATE outbox_lanes SET remark = ''", /the column outbox_lanes.remark is in use/],
    [`UPDATE outbox SET attempts = 0; ${ADDS}`, "", /it changes what was there/],
    ["ALTER TABLE gaps RENAME TO holes", "", /it changes what was there/],
    ["DROP INDEX outbox_spool", "", /it changes what was there/],
    ["INSERT INTO channels (name) VALUES ('new')", "", /it changes what was there/],
    ["CREATE TABLE IF NOT EXISTS gaps (x TEXT)", "", /it changes what was there/],
  ];
  for (const [script, use, reason] of cases) {
    using store = migrated(script);
    store.connection.exec(use);
    const after = store.layout();
    assert.throws(() => undoMigrations(store.connection, store.added), reason);
    assert.deepEqual(store.layout(), after);
  }
});
