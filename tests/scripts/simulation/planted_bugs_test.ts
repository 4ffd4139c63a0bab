import assert from "node:assert/strict";
import { TestProcess } from "../../support/process.ts";

const ROOT = new URL("../../../", import.meta.url);

/** Runs the simulation with one line of one file changed, and returns what it printed. */
async function simulateWith(file: string, sound: string, broken: string) {
  const original = new URL(file, ROOT);
  const source = Deno.readTextFileSync(original);
  assert(source.includes(sound), `${file} no longer has the line that this test breaks.`);
  // An import map swaps the one file, so that all the others need not be compiled again.
  const planted = source.replace(sound, broken)
    .replace(/from "(\.[^"]+)"/g, (_, path) => `from "${new URL(path, original)}"`);
  const folder = Deno.makeTempDirSync({ prefix: "stowline-planted-" });
  try {
    Deno.writeTextFileSync(`${folder}/planted.ts`, planted);
    Deno.writeTextFileSync(`${folder}/map.json`, JSON.stringify({ imports: { [original.href]: "./planted.ts" } }));
    const { code, stderr } = await new TestProcess(
      [
        Deno.execPath(),
        "run",
        "-A",
        `--import-map=${folder}/map.json`,
        "scripts/simulate.ts",
        "--seeds=100",
        "--jobs=1",
      ],
      { cwd: decodeURIComponent(ROOT.pathname) },
    ).exited;
    assert.equal(code, 1, stderr);
    return stderr;
  } finally {
    Deno.removeSync(folder, { recursive: true });
  }
}

Deno.test("the simulation catches a receiver that does not drop repeats", async () => {
  const output = await simulateWith(
    "src/messages/inbox/append.ts",
    "newAmong(tx, peer, lane, valid)",
    "valid",
  );
  assert.match(output, /Seed \d+ failed .*Promise 3/);
});

Deno.test("the simulation catches a receiver that lets a message pass a lost one", async () => {
  const output = await simulateWith("src/messages/inbox/inbox_writer.ts", "after !== undefined &&", "false &&");
  assert.match(output, /Seed \d+ failed .*Promise 4/);
});

Deno.test("the simulation catches a status that does not say why a lane waits", async () => {
  const output = await simulateWith("src/health/wait_problems.ts", "[...outgoing, ...incoming]", "incoming");
  assert.match(output, /Seed \d+ failed .*Promise 9: .* no named cause/);
});

Deno.test("the simulation catches a store that never forgets its acked messages", async () => {
  const output = await simulateWith("src/messages/outbox/acked.ts", "7 * DAY_MS", "7000 * DAY_MS");
  assert.match(output, /Seed \d+ failed .*Promise 10: .* outbox_acked/);
});

Deno.test("the simulation catches an inbox that drops a message with its first copy", async () => {
  const output = await simulateWith(
    "src/messages/inbox/copies/copy_table.ts",
    "release(tx, leave)",
    "release(tx, positions)",
  );
  assert.match(output, /Seed \d+ failed .*Promise 2/);
});

Deno.test("the simulation catches a report that names only the first of its messages", async () => {
  const output = await simulateWith(
    "src/messages/outcomes/outcome_exchange.ts",
    "ids.splice(0, MAX_IDS_A_REPORT)",
    "ids.splice(0).slice(0, 1)",
  );
  assert.match(output, /Seed \d+ failed .*Outcome: .* stays waiting for ever/);
});

Deno.test("the simulation catches a history that outlasts its keep", async () => {
  const output = await simulateWith("src/messages/history/upkeep.ts", "now() - keepMs", "now() - 1000 * keepMs");
  assert.match(output, /Seed \d+ failed .*Promise 10: .* history/);
});
