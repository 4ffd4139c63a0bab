import assert from "node:assert/strict";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { filesUnder, ROOT } from "../../../scripts/build/project.ts";
import { postgresStatements, toPostgres } from "../../../src/cluster/postgres/dialect.ts";
import { MIGRATIONS } from "../../../src/store/migration_files.ts";
import { declaredStatements } from "../../../src/store/sql.ts";
import { openHub } from "../../support/in_process.ts";
import { PostgresLab } from "../../support/postgres.ts";

// These ask SQLite about its own file.
const ONLY_FOR_SQLITE = /pragma|sqlite_schema/i;
const TYPES = { int: "bigint", text: "text", blob: "bytea" };

let postgres: PostgresLab;
Deno.test.beforeAll(async () => {
  postgres = await PostgresLab.start();
  await using _migrated = await openHub(postgres.settings());
});
Deno.test.afterAll(() => postgres[Symbol.asyncDispose]());

Deno.test("each migration of SQLite has its counterpart for PostgreSQL", async () => {
  using sqlite = new DatabaseSync(":memory:");
  for (const { script } of MIGRATIONS) sqlite.exec(script);
  const wanted = sqlite.prepare(`SELECT 'column ' || t.name || '.' || c.name || ' ' || (c.cid + 1) || ' ' ||
      CASE c.type WHEN 'INTEGER' THEN 'bigint' WHEN 'BLOB' THEN 'bytea' ELSE lower(c.type) END ||
      iif(c."notnull" OR c.pk, ' not null', '') AS part
    FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%'
    UNION ALL SELECT type || ' ' || name FROM sqlite_schema WHERE type IN ('index', 'trigger') AND sql IS NOT NULL
    UNION ALL SELECT 'topic ' || name FROM topics`).all().map(({ part }) => part);
  const found = (await postgres.primary.sql(`SELECT concat('column ', table_name, '.', column_name, ' ',
      rank() OVER (PARTITION BY table_name ORDER BY ordinal_position), ' ', data_type,
      CASE is_nullable WHEN 'NO' THEN ' not null' END) AS part
    FROM information_schema.columns WHERE table_schema = 'stowline'
    UNION ALL SELECT 'index ' || indexname FROM pg_indexes WHERE schemaname = 'stowline'
    UNION ALL SELECT 'trigger ' || tgname FROM pg_trigger
    UNION ALL SELECT 'topic ' || name FROM stowline.topics`)).map(({ part }) => part);

  assert(wanted.length > 300);
  const advice = "Add a migration to src/cluster/postgres/schema/, as docs/contribute/postgresql.md says.";
  const lacking = wanted.filter((part) => !found.includes(part));
  assert(lacking.length === 0, `PostgreSQL lacks: ${lacking.join(", ")}. ${advice}`);
  const own = /^column (migrations|members|tunnels|spool_blocks|room|reserve|former_key|move)\./;
  const surplus = found.filter((part) => part.startsWith("column") && !own.test(part) && !wanted.includes(part));
  assert(surplus.length === 0, `SQLite does not have: ${surplus.join(", ")}. ${advice}`);
});

Deno.test("PostgreSQL can plan every declared statement", async () => {
  for (const file of filesUnder(ROOT, "src").filter((file) => file.endsWith(".ts"))) {
    if (/\b(postgresSql|sql)\(/.test(Deno.readTextFileSync(join(ROOT, file)))) await import(join(ROOT, file));
  }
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
