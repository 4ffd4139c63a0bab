// Runs `deno compile` on the bundle: compile [--out FILE] [--target TRIPLE]
import { dirname, join } from "node:path";
import { parseArgs } from "node:util";
import { checkedBundle, ENTRY_NAME } from "./build/bundle.ts";
import { deno, ROOT, runTask, TaskError, userPath, withTempDir } from "./build/project.ts";
import { ISOLATION_FLAGS, RUNTIME_FLAGS } from "./build/runtime_flags.ts";

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: { out: { type: "string" }, target: { type: "string" } } });
  const target = values.target ?? Deno.build.target;
  const out = values.out === undefined ? join(ROOT, `dist/stowline-${target}`) : userPath(values.out);
  const { files } = await checkedBundle();
  await Deno.mkdir(dirname(out), { recursive: true });

  const compiled = await withTempDir(async (dir) => {
    for (const { name, contents } of files) await Deno.writeFile(join(dir, name), contents);
    // The bundle hides its dynamic imports from Deno, so each chunk has to be named.
    const chunks = files.filter(({ name }) => name !== ENTRY_NAME).map(({ name }) => `--include=${join(dir, name)}`);
    const flags = [...ISOLATION_FLAGS, ...RUNTIME_FLAGS, "--no-check", `--target=${target}`, `--output=${out}`];
    return await deno(["compile", ...flags, ...chunks, join(dir, ENTRY_NAME)], { DENO_NO_PACKAGE_JSON: "1" });
  });
  if (!compiled) {
    throw new TaskError(
      "deno compile failed; its output is above. If it could not download its runtime, denort, " +
        "point DENORT_BIN at a copy or use `npm run build`, which needs only npm.",
    );
  }
});
