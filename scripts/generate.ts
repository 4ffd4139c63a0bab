// Writes the wire types and the manual's reference pages from their sources: generate [--check]
import { existsSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { ROOT, runTask, TaskError, writeAtomically } from "./build/project.ts";
import { withGeneratedPart } from "./generate/markdown.ts";
import { wireTypes } from "./generate/wire_types.ts";

interface GeneratedFile {
  readonly path: string;
  readonly source: string;
  generate(current: string): Promise<string>;
}

function page(name: string, source: string, blocks: () => Promise<string[]>): GeneratedFile {
  const path = `docs/reference/${name}.md`;
  return { path, source, generate: async (current) => withGeneratedPart(path, current, await blocks()) };
}

// The pages' generators import the product, which needs the wire types. So each is loaded only when its turn comes.
const FILES: readonly GeneratedFile[] = [
  { path: "src/tunnel/wire/tunnel_pb.ts", source: "proto/tunnel.proto", generate: wireTypes },
  page("commands", "src/cli/commands/", async () => (await import("./generate/commands.ts")).commandReference()),
  page("configuration", "src/config/", async () => (await import("./generate/config_keys.ts")).configReference()),
  page(
    "integration-settings",
    "src/integrations/settings/",
    async () => (await import("./generate/integration_settings.ts")).integrationReference(),
  ),
];

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: { check: { type: "boolean" } } });
  for (const { path, source, generate } of FILES) {
    const file = join(ROOT, path);
    const current = existsSync(file) ? await Deno.readTextFile(file) : "";
    const fresh = await generate(current);
    if (fresh === current) continue;
    if (values.check) throw new TaskError(`${path} does not match ${source}. Run \`npm run generate\`.`);
    await writeAtomically(file, [new TextEncoder().encode(fresh)]);
    console.error(`Wrote ${path}.`);
  }
});
