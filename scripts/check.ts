// Runs every static check, and goes on after a failure so that one run shows them all.
import { deno, entryFiles, ROOT, runTask, TaskError } from "./build/project.ts";

const CHECKS: Record<string, string[]> = {
  format: ["fmt", "--check"],
  lint: ["lint"],
  types: ["check", "--quiet", ...entryFiles(ROOT), "src/", "scripts/"],
  imports: ["run", "-A", "scripts/check_imports.ts"],
  sql: ["run", "-A", "scripts/check_sql.ts"],
  "generated code": ["run", "-A", "scripts/generate.ts", "--check"],
  links: ["run", "-A", "scripts/check_links.ts"],
  tasks: ["run", "-A", "scripts/check_tasks.ts"],
};

await runTask(async () => {
  const failed: string[] = [];
  for (const [name, args] of Object.entries(CHECKS)) {
    console.error(`Checking ${name}`);
    if (!await deno(args)) failed.push(name);
  }
  if (failed.length === 0) return;
  const hint = failed.includes("format") ? " `npm run fmt` fixes the format." : "";
  throw new TaskError(`Failed checks: ${failed.join(", ")}. The details are above.${hint}`);
});
