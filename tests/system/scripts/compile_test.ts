// `deno compile` needs denort, which is not on npm. With another ELF file in its place the result cannot run,
// but Deno still resolves the whole module graph and embeds the same files.
import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { checkedBundle } from "../../../scripts/build/bundle.ts";
import { filesUnder, ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { run } from "../../scripts/build/support.ts";

const STAND_IN = "/bin/true";

Deno.test("deno compile embeds the whole bundle, every migration, the permissions, and nothing else", () =>
  withTempDir(async (dir) => {
    const out = join(dir, "stowline");
    const args = ["run", "-A", "scripts/compile.ts", "--out", out];
    const { code, stderr } = await run(Deno.execPath(), args, { cwd: ROOT, env: { DENORT_BIN: STAND_IN } });
    assert.equal(code, 0, stderr);

    const compiled = readFileSync(out);
    const { files, inputs } = await checkedBundle();
    for (const { name, contents } of files) assert.ok(compiled.includes(Buffer.from(contents)), `${name} is missing`);

    const migrations = filesUnder(ROOT, "migrations").filter((file) => file.endsWith(".sql"));
    assert.notEqual(migrations.length, 0);
    for (const file of migrations) assert.ok(inputs.some((input) => input.startsWith(file)), `${file} is missing`);

    const permissions = JSON.parse(compiled.toString("latin1").match(/"permissions":(\{"allow[^}]*\})/)![1]!);
    const allowed = Object.keys(permissions).filter((key) => key.startsWith("allow_") && permissions[key]);
    // Deno records allow_import, its default hosts for modules, whatever the flags say.
    assert.deepEqual(allowed.sort(), [
      "allow_env",
      "allow_import",
      "allow_net",
      "allow_read",
      "allow_sys",
      "allow_write",
    ]);

    const expectedBytes = files.reduce((sum, { contents }) => sum + contents.length, statSync(STAND_IN).size);
    assert.ok(compiled.length < expectedBytes + 512 * 1024, `${compiled.length} bytes: more than the bundle is inside`);
  }));
