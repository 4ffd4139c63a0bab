// Checks, builds and runs one suite: test default|system [PATH…] [flags of `deno test`, as --flag=value]
import { relative } from "node:path";
import process from "node:process";
import { deno, filesUnder, ROOT, runTask, TaskError, userPath } from "./build/project.ts";
import { closingLine } from "./build/test_summary.ts";

const SUMMARY_CHARS = 4096;
// The system tests mostly wait for other processes.
const FILES_AT_ONCE = { default: 2, system: 3 };

function selectFiles(system: boolean, paths: string[]): string[] {
  const wanted = paths.map((path) => relative(ROOT, userPath(path)));
  const files = filesUnder(ROOT, "tests")
    .filter((file) => file.endsWith("_test.ts") && file.startsWith("tests/system/") === system)
    .filter((file) => wanted.length === 0 || wanted.some((path) => file === path || file.startsWith(`${path}/`)));
  if (files.length > 0) return files;
  throw new TaskError("This suite has no *_test.ts file there. test:system runs tests/system/, and test the rest.");
}

async function runTests(args: string[], filesAtOnce: number): Promise<boolean> {
  const child = new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", ...args],
    cwd: ROOT,
    env: {
      DENO_JOBS: Deno.env.get("DENO_JOBS") ?? `${filesAtOnce}`,
      ...(Deno.stdout.isTerminal() ? {} : { NO_COLOR: "1" }),
    },
    stdout: "piped",
  }).spawn();
  let tail = "";
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    process.stdout.write(text);
    tail = (tail + text).slice(-SUMMARY_CHARS);
  }
  const { success } = await child.status;
  process.stdout.write(`${closingLine(tail, success)}\n`);
  return success;
}

await runTask(async () => {
  const [suite, ...args] = Deno.args;
  const system = suite === "system";
  const flags = args.filter((arg) => arg.startsWith("-"));
  const files = selectFiles(system, args.filter((arg) => !arg.startsWith("-")));
  for (const step of system ? ["build"] : ["check", "build"]) {
    if (!await deno(["run", "-A", `scripts/${step}.ts`])) throw new TaskError(`No test ran, because ${step} failed.`);
  }
  Deno.exitCode = await runTests(["--parallel", ...flags, ...files], FILES_AT_ONCE[system ? "system" : "default"])
    ? 0
    : 1;
});
