// Writes the self-unpacking single file: build [--out FILE] [--target linux-x64|linux-arm64]
import { join } from "node:path";
import { parseArgs } from "node:util";
import { checkedBundle } from "./build/bundle.ts";
import { ROOT, runTask, userPath } from "./build/project.ts";
import { compressedRuntime, findTarget } from "./build/runtime.ts";
import { writeSingleFile } from "./build/single_file.ts";

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: { out: { type: "string" }, target: { type: "string" } } });
  const target = findTarget(values.target);
  const out = values.out === undefined ? join(ROOT, "dist/stowline") : userPath(values.out);
  await writeSingleFile(out, await checkedBundle(), target, await compressedRuntime(target));
  console.error(`Built ${out} for ${target.name} (${((await Deno.stat(out)).size / 1e6).toFixed(1)} MB).`);
});
