import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { entryFiles, ROOT, withTempDir } from "../../scripts/build/project.ts";
import { mismatches } from "../../scripts/sql/mismatches.ts";
import { Connection } from "../../src/store/connection.ts";
import type { Columns, Params } from "../../src/store/sql.ts";
import { run } from "./build/support.ts";

Deno.test("each kind of mismatch between a statement and the schema is found", () => {
  using connection = new Connection(":memory:");
  connection.exec("CREATE TABLE t (id INTEGER PRIMARY KEY, note TEXT) STRICT");
  const cases: [string, Params, Columns, RegExp][] = [
    ["SELECT id, note FROM t WHERE id IN (?1, ?1) AND note != '?'", ["int"], { id: "int", note: "text?" }, /^$/],
    ["SELEC 1", [], {}, /syntax/],
    ["DELETE FROM gone", [], {}, /no such table/],
    ["UPDATE t SET nope = 1", [], {}, /no such column/],
    ["INSERT INTO t VALUES (?)", ["int"], {}, /2 columns/],
    ["DELETE FROM t WHERE id = ?", [], {}, /takes 1 parameters, and declares 0/],
    ["SELECT * FROM t", [], { id: "int" }, /returns id, note, and declares id/],
    ["SELECT id FROM t", [], { id: "int", old: "int" }, /declares id, old/],
    ["SELECT id AS x FROM t", [], { x: "text" }, /x is INTEGER, and is declared "text"/],
    ["SELECT note FROM t", [], { note: "text" }, /TEXT or null/],
  ];
  for (const [text, params, columns, problem] of cases) {
    assert.match(mismatches(connection, { text, params, columns }).join(), problem, text);
  }
});

Deno.test("a mismatch, or a statement that the check cannot see, fails the build", () =>
  withTempDir(async (dir) => {
    for (const name of ["src", "scripts", "migrations", "deno.json", "package.json", ...entryFiles(ROOT)]) {
      cpSync(join(ROOT, name), join(dir, name), { recursive: true });
    }
    Deno.symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
    Deno.writeTextFileSync(
      join(dir, "src/store/planted.ts"),
      'import { sql } from "./sql.ts";\nconst a = sql("SELECT nope FROM outbox", []);\nconst b = () => sql("", []);\n',
    );
    const { code, stderr } = await run(Deno.execPath(), ["run", "-A", "scripts/build.ts"], { cwd: dir });
    assert.equal(code, 1);
    assert.match(stderr, /planted\.ts: declare each statement at the top level.*no such column: nope/s);
    assert(!existsSync(join(dir, "dist/stowline")));
  }));
