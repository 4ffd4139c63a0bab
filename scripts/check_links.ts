// Checks the manual's links and the paths that it names: check_links [ROOT]
import { ROOT, runTask, TaskError } from "./build/project.ts";
import { linkProblems } from "./manual/links.ts";

await runTask(async () => {
  const problems = await linkProblems(Deno.args[0] ?? ROOT);
  if (problems.length > 0) throw new TaskError(problems.join("\n"));
});
