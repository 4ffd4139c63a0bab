// Writes dist/package/, which is what the npm package ships. npm runs it before a pack and for an install from git.
import { Buffer } from "node:buffer";
import { rmSync } from "node:fs";
import { join } from "node:path";
import * as esbuild from "esbuild";
import { checkedBundle } from "./build/bundle.ts";
import { publicDeclarations } from "./build/declarations.ts";
import { ROOT, runTask, writeAtomically } from "./build/project.ts";
import { ISOLATION_FLAGS, RUNTIME_FLAGS } from "./build/runtime_flags.ts";
import { bundledComponents } from "./release/components.ts";
import { thirdPartyLicenses } from "./release/licenses.ts";

const OUT = join(ROOT, "dist/package");

await runTask(async () => {
  const write = (name: string, contents: Uint8Array | string): Promise<void> =>
    writeAtomically(join(OUT, name), [Buffer.from(contents)]);
  const [app, declarations] = await Promise.all([
    checkedBundle(["main.ts", "embed.ts"]),
    publicDeclarations(["client.ts", "embed.ts"]),
  ]);

  rmSync(OUT, { recursive: true, force: true });
  for (const { name, contents } of app.files) await write(`app/${name}`, contents);
  for (const [name, text] of declarations) await write(`types/${name}`, text);
  await write("THIRD_PARTY_LICENSES.txt", thirdPartyLicenses(await bundledComponents(app)));
  await esbuild.build({
    absWorkingDir: ROOT,
    entryPoints: ["client.ts"],
    outfile: join(OUT, "client.mjs"),
    bundle: true,
    format: "esm",
    platform: "neutral",
    target: "node20",
    tsconfigRaw: {},
  });
  // Last, because bin/stowline takes it as the sign of a whole build.
  await write("app/flags", `${[...ISOLATION_FLAGS, ...RUNTIME_FLAGS].join(" ")}\n`);
});
