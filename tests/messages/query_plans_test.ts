import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import "../../src/app/local_stores.ts";
import { selectMoved } from "../../src/messages/outbox/sqlite_outbox.ts";
import { MIGRATIONS } from "../../src/store/migration_files.ts";
import { declaredStatements } from "../../src/store/sql.ts";

Deno.test("no statement scans or sorts a table of messages, and expiry walks its index", () => {
  using db = new DatabaseSync(":memory:");
  for (const { script } of MIGRATIONS) db.exec(script);
  // Only PostgreSQL runs that one, and has an index for it.
  const onSqlite = declaredStatements.filter((statement) => statement !== selectMoved);
  const plans = onSqlite.filter(({ text }) => /(FROM|UPDATE|JOIN) (outbox|inbox)\b/.test(text)).map((
    { text, params },
  ) => ({
    text,
    plan: db.prepare(`EXPLAIN QUERY PLAN ${text}`).all(...params.map(() => null)).map(({ detail }) => detail).join(
      "\n",
    ),
  }));
  assert(plans.length > 30);
  // The two that sort do so with a row for each lane.
  const slow = plans.filter(({ text, plan }) =>
    /SCAN (outbox|inbox|m)$/m.test(plan) || (/TEMP B-TREE/.test(plan) && !/box_lanes/.test(text))
  );
  assert.deepEqual(slow, []);
  const expiring = plans.filter(({ text }) => text.includes("ORDER BY expires_tick"));
  assert.equal(expiring.length, 4);
  for (const { plan } of expiring) assert.match(plan, /USING INDEX (in|out)box_expiry/);
});
