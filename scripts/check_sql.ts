// Prepares every declared statement against the migrated schema, and compares what goes in and what comes out.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { Connection } from "../src/store/connection.ts";
import { MIGRATIONS } from "../src/store/migration_files.ts";
import { migrate } from "../src/store/migrations.ts";
import { declaredStatements } from "../src/store/sql.ts";
import { filesUnder, ROOT, runTask, TaskError } from "./build/project.ts";
import { mismatches } from "./sql/mismatches.ts";

// Importing a module declares only the statements at its top level, or in the constructor of a table's set.
const DECLARATION = /^(export )?const \w+ = sql\(|^ {4}this\.\w+ = sql\(/;

await runTask(async () => {
  const problems: string[] = [];
  for (const file of filesUnder(ROOT, "src").filter((file) => file.endsWith(".ts"))) {
    const calls = readFileSync(join(ROOT, file), "utf8").split("\n").filter((line) => /\bsql\(/.test(line));
    if (calls.length === 0) continue;
    if (!calls.every((line) => DECLARATION.test(line))) {
      problems.push(`${file}: declare each statement at the top level`);
    }
    await import(pathToFileURL(join(ROOT, file)).href);
  }

  const embedded = MIGRATIONS.map(({ name }) => `migrations/${name}`);
  if (embedded.join() !== filesUnder(ROOT, "migrations").toSorted().join()) {
    problems.push("src/store/migration_files.ts does not list exactly the files in migrations/, in order");
  }

  using connection = new Connection(":memory:");
  migrate(connection, 0);
  for (const statement of declaredStatements) {
    problems.push(...mismatches(connection, statement).map((problem) => `${statement.text}\n  ${problem}`));
  }
  if (problems.length > 0) throw new TaskError(`SQL does not match the schema:\n\n${problems.join("\n\n")}`);
});
