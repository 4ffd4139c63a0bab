// Writes the self-unpacking single file: build [--out FILE] [--target linux-x64|linux-arm64] [--version X.Y.Z]
import { join } from "node:path";
import { parseArgs } from "node:util";
import { checkedBundle } from "./build/bundle.ts";
import { ROOT, runTask, userPath } from "./build/project.ts";
import { compressedRuntime, findTarget } from "./build/runtime.ts";
import { writeSingleFile } from "./build/single_file.ts";

await runTask(async () => {
  const text = { type: "string" } as const;
  const { values } = parseArgs({ args: Deno.args, options: { out: text, target: text, version: text } });
  const target = findTarget(values.target);
  const out = values.out === undefined ? join(ROOT, "dist/stowline") : userPath(values.out);
  const bundle = await checkedBundle(undefined, values.version);
  await writeSingleFile(out, bundle, target, await compressedRuntime(target));
  console.error(`Built ${out} for ${target.name} (${((await Deno.stat(out)).size / 1e6).toFixed(1)} MB).`);
});
