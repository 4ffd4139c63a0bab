// Generates the wire types from proto/tunnel.proto: generate [--check]
import { existsSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { capture, ROOT, runTask, TaskError, withTempDir, writeAtomically } from "./build/project.ts";

const GENERATED = "src/tunnel/wire/tunnel_pb.ts";

function generate(): Promise<string> {
  return withTempDir(async (dir) => {
    const plugin = { local: join(ROOT, "node_modules/.bin/protoc-gen-es"), out: dir, opt: ["target=ts"] };
    const template = JSON.stringify({ version: "v2", plugins: [plugin] });
    await capture(join(ROOT, "node_modules/.bin/buf"), ["generate", "proto", "--template", template]);
    return await Deno.readTextFile(join(dir, "tunnel_pb.ts"));
  });
}

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: { check: { type: "boolean" } } });
  const path = join(ROOT, GENERATED);
  const fresh = await generate();
  if (existsSync(path) && await Deno.readTextFile(path) === fresh) return;
  if (values.check) throw new TaskError(`${GENERATED} does not match proto/tunnel.proto. Run \`npm run generate\`.`);
  await writeAtomically(path, [new TextEncoder().encode(fresh)]);
  console.error(`Wrote ${GENERATED}.`);
});
