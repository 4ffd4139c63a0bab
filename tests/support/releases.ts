// Releases of later versions for tests: today's source, with faults planted in the bundle.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { type Bundle, bundle, ENTRY_NAME } from "../../scripts/build/bundle.ts";
import { ROOT } from "../../scripts/build/project.ts";
import { compressedRuntime, findTarget } from "../../scripts/build/runtime.ts";
import { writeSingleFile } from "../../scripts/build/single_file.ts";
import { makeReleaseKey, signRelease } from "../../src/operations/upgrade/sign.ts";

const PLACEHOLDER = "99.99.99";

export interface ReleaseOptions {
  /** The SQL of further migrations. */
  migrations?: string[];
  /** Runs before the program. `step` is "selftest", "rehearsal", "migration", "serving" or undefined. */
  prelude?: string;
  /** Runs the real self-test, which takes seconds. */
  selftest?: boolean;
  /** Carries the runtime. Without it a release is small, and runs wherever today's executable has run. */
  whole?: boolean;
}

// While a file `hold-STEP` is in the node's folder, the release waits there. With `hold-proof` it serves, and says that
// it has not connected.
const HOLDS = `
  let step = Deno.args[0] === "selftest" ? "selftest" : Deno.env.get("STOWLINE_TRIAL");
  const stateFile = () => Deno.args.at(-1).replace("stowline.toml", "data/stowline.releases/state.json");
  const isTrial = () => Deno.readTextFileSync(stateFile()).includes('"step":"trial"');
  if (step === "rehearsal" && isTrial()) step = "migration";
  globalThis.isHeld = (what) => process.getBuiltinModule("node:fs").existsSync("hold-" + what);
  while (isHeld(step)) await new Promise((resolve) => setTimeout(resolve, 50));`;

let built: Promise<Bundle> | undefined;

/** Makes and signs releases in a folder, with a key of its own. */
export class Releases {
  readonly keyFile: string;
  readonly key: string;

  constructor(private readonly dir: string, name = "release") {
    this.keyFile = join(dir, `${name}.key`);
    this.key = makeReleaseKey(this.keyFile);
  }

  /** The `[remote]` section of a site that takes these releases, with a short trial. */
  get remote() {
    return { allow: ["upgrade"], release_key: this.key, upgrade_trial: "300ms" };
  }

  async build(version: string, { migrations = [], prelude = "", selftest, whole }: ReleaseOptions = {}) {
    const today = await (built ??= bundle(ROOT, undefined, PLACEHOLDER));
    const files = today.files.map(({ name, contents }) => ({ name, text: Buffer.from(contents).toString() }));
    const patch = (pattern: string | RegExp, change: (found: string) => string) => {
      const file = files.find(({ text }) => typeof pattern === "string" ? text.includes(pattern) : pattern.test(text));
      assert(file, `The bundle has no ${pattern}.`);
      file.text = file.text.replace(pattern, change);
    };
    patch(PLACEHOLDER, () => version);
    patch(/version: VERSION,\s+connected: /, (found) => `${found}!isRehearsal && isHeld("proof") ? false : `);
    const added = migrations.map((script, index) => `, ${JSON.stringify({ name: `900${index}_next.sql`, script })}`);
    // PostgreSQL's schema has a list of the same name.
    patch(/(?<="0007_runs\.sql"[^\]]*)\]/, () => `${added.join("")}]`);
    const entry = files.find(({ name }) => name === ENTRY_NAME)!;
    entry.text = `${HOLDS}\n${prelude}\n${selftest ? "" : 'if (step === "selftest") Deno.exit(0);'}\n${entry.text}`;

    const executable = join(this.dir, `stowline-${version}`);
    const runtime = await compressedRuntime(findTarget());
    const patched = files.map(({ name, text }) => ({ name, contents: Buffer.from(text) }));
    await writeSingleFile(executable, { ...today, version, files: patched }, findTarget(), runtime);
    if (!whole) Deno.truncateSync(executable, Deno.statSync(executable).size - runtime.length);
    return (await signRelease({ executable, keyFile: this.keyFile, out: `${executable}.release` })).file;
  }

  /** A release that is only a shell script. */
  async script(version: string, text: string, platform = findTarget().name) {
    const executable = join(this.dir, `script-${crypto.randomUUID()}`);
    Deno.writeTextFileSync(executable, `#!/bin/sh\n${text}\n`);
    const out = `${executable}.release`;
    return (await signRelease({ executable, keyFile: this.keyFile, out, version, platform })).file;
  }
}
