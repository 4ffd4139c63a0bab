// Enforces the import direction: check_imports [PROJECT]
import { ROOT, runTask, TaskError } from "./build/project.ts";
import { importProblems } from "./imports/rules.ts";

await runTask(async () => {
  const problems = await importProblems(await Deno.realPath(Deno.args[0] ?? ROOT));
  if (problems.length > 0) throw new TaskError(problems.join("\n"));
});
