import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { TestProcess } from "../../support/process.ts";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));

/** Runs the simulation on a copy of the source with one line changed, and returns what it printed. */
async function simulateWith(file: string, sound: string, broken: string) {
  const copy = Deno.makeTempDirSync({ prefix: "stowline-planted-" });
  try {
    for (const path of ["src", "migrations", "scripts", "deno.json", "package.json"]) {
      cpSync(join(ROOT, path), join(copy, path), { recursive: true });
    }
    Deno.symlinkSync(join(ROOT, "node_modules"), join(copy, "node_modules"));
    const source = Deno.readTextFileSync(join(copy, file));
    assert(source.includes(sound), `${file} no longer has the line that this test breaks.`);
    Deno.writeTextFileSync(join(copy, file), source.replace(sound, broken));
    const { code, stderr } = await new TestProcess(
      [Deno.execPath(), "run", "-A", "scripts/simulate.ts", "--seeds=60"],
      { cwd: copy },
    ).exited;
    assert.equal(code, 1, stderr);
    return stderr;
  } finally {
    Deno.removeSync(copy, { recursive: true });
  }
}

Deno.test("the simulation catches a receiver that does not drop repeats", async () => {
  const output = await simulateWith(
    "src/messages/inbox/seen.ts",
    "inbox WHERE position > ?",
    "inbox WHERE position > ? + 1",
  );
  assert.match(output, /Seed \d+ failed .*Promise 3/);
});

Deno.test("the simulation catches a receiver that lets a message pass a lost one", async () => {
  const output = await simulateWith("src/messages/inbox/inbox_writer.ts", "after !== undefined &&", "false &&");
  assert.match(output, /Seed \d+ failed .*Promise 4/);
});
