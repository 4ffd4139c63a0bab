import assert from "node:assert/strict";
import { join } from "node:path";
import { filesUnder, ROOT } from "../../../scripts/build/project.ts";
import { postgresStatements, toPostgres } from "../../../src/cluster/postgres/dialect.ts";
import { declaredStatements } from "../../../src/store/sql.ts";
import { openHub } from "../../support/in_process.ts";
import { PostgresLab } from "../../support/postgres.ts";

// These ask SQLite about its own file.
const ONLY_FOR_SQLITE = /pragma|sqlite_schema/i;
const TYPES = { int: "bigint", text: "text", blob: "bytea" };

Deno.test("PostgreSQL can plan every declared statement", async () => {
  for (const file of filesUnder(ROOT, "src").filter((file) => file.endsWith(".ts"))) {
    if (/\b(postgresSql|sql)\(/.test(Deno.readTextFileSync(join(ROOT, file)))) await import(join(ROOT, file));
  }
  await using postgres = await PostgresLab.start();
  await using _hub = await openHub(postgres.settings());
  await using admin = await postgres.primary.connect();
  await admin.query("SET search_path = stowline; SET plan_cache_mode = force_generic_plan");
  const { rows } = await admin.query(`SELECT table_name, array_agg(column_name::text ORDER BY ordinal_position) AS names
    FROM information_schema.columns WHERE table_schema = 'stowline' GROUP BY table_name`);
  const tables = new Map(rows.map(({ table_name, names }) => [table_name, names]));

  const statements = [...declaredStatements.filter(({ text }) => !ONLY_FOR_SQLITE.test(text)), ...postgresStatements]
    .filter(({ text }) => !/^(BEGIN|COMMIT|ROLLBACK|SAVEPOINT|RELEASE)/.test(text));
  const failures = [];
  for (const { text, params } of statements) {
    const list = (items: string[]) => items.length > 0 ? `(${items})` : "";
    const types = list(params.map((type) => TYPES[type.replace("?", "") as keyof typeof TYPES]));
    const nulls = list(params.map(() => "NULL"));
    await admin.query(`DEALLOCATE ALL; PREPARE s ${types} AS ${toPostgres(text, tables)}; EXPLAIN EXECUTE s ${nulls}`)
      .catch((error) => failures.push(`${error.message}\n    ${text.replace(/\s+/g, " ")}`));
  }
  assert(statements.length > 300);
  assert.equal(failures.length, 0, `\n${failures.join("\n")}`);
});
