// Writes the single file for every target, with checksums, SBOMs and licences: release [--out FOLDER]
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { parseArgs } from "node:util";
import manifest from "../package.json" with { type: "json" };
import { checkedBundle } from "./build/bundle.ts";
import { ROOT, runTask, userPath, writeAtomically } from "./build/project.ts";
import { compressedRuntime, TARGETS } from "./build/runtime.ts";
import { sha256, writeSingleFile } from "./build/single_file.ts";
import { bundledComponents, component } from "./release/components.ts";
import { thirdPartyLicenses } from "./release/licenses.ts";
import { sbom } from "./release/sbom.ts";

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: { out: { type: "string" } } });
  const out = values.out === undefined ? join(ROOT, "dist/release") : userPath(values.out);
  const bundle = await checkedBundle();
  const libraries = await bundledComponents(bundle);

  const sums: string[] = [];
  const writeText = async (name: string, text: string): Promise<void> => {
    await writeAtomically(join(out, name), [Buffer.from(text)]);
    sums.push(`${sha256(Buffer.from(text))}  ${name}\n`);
  };

  await writeText("THIRD_PARTY_LICENSES.txt", thirdPartyLicenses([await component("node_modules/deno"), ...libraries]));
  for (const target of TARGETS) {
    const name = `stowline-${manifest.version}-${target.name}`;
    await writeSingleFile(join(out, name), bundle, target, await compressedRuntime(target));
    const sum = sha256(await Deno.readFile(join(out, name)));
    sums.push(`${sum}  ${name}\n`);
    const runtime = await component(`node_modules/${target.runtimePackage}`);
    await writeText(`${name}.cdx.json`, sbom(manifest.version, sum, runtime, libraries));
  }
  await writeAtomically(join(out, "SHA256SUMS"), [Buffer.from(sums.join(""))]);
  console.error(`Wrote Stowline ${manifest.version} to ${out}.`);
});
