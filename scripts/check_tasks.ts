// Keeps `deno task` and the npm scripts the same: check_tasks [PROJECT]
import { join } from "node:path";
import { readJson, ROOT, runTask, TaskError } from "./build/project.ts";

type Commands = Record<string, string>;

await runTask(async () => {
  const root = Deno.args[0] ?? ROOT;
  const { tasks = {} } = await readJson<{ tasks?: Commands }>(join(root, "deno.json"));
  const { scripts = {} } = await readJson<{ scripts?: Commands }>(join(root, "package.json"));
  // npm signals only the shell that it starts, so that shell must exec. Deno's shell has no exec and needs none.
  const different = Object.keys({ ...tasks, ...scripts }).filter((name) => scripts[name] !== `exec ${tasks[name]}`);
  if (different.length === 0) return;
  throw new TaskError(
    `deno.json and package.json disagree on: ${different.join(", ")}. ` +
      'Give both the same command, with "exec " before it in package.json.',
  );
});
