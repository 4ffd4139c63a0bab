import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { TestProcess } from "../../support/process.ts";

const SCRIPT = fileURLToPath(new URL("../../../scripts/chaos.ts", import.meta.url));
const chaos = (args, env) => new TestProcess([Deno.execPath(), "run", "-A", SCRIPT, ...args], { env }).exited;

Deno.test("a short chaos run fires every kind of fault, loses nothing and leaves nothing behind", async () => {
  const TMPDIR = Deno.makeTempDirSync();
  try {
    const args = ["--faults", "8", "--seed", "1", "--json"];
    const { code, stdout, stderr } = await chaos(args, { ...Deno.env.toObject(), TMPDIR });
    assert.equal(code, 0, stdout + stderr);
    const { faults, lanes } = JSON.parse(stdout);
    assert.equal(Object.values(faults).filter((fault) => fault.in_flight > 0).length, 7);
    assert.equal(lanes.length, 10);
    for (const { name, accepted, received, lost, repeated, out_of_order } of lanes) {
      assert(accepted > 0, name);
      assert.deepEqual([received, lost, repeated, out_of_order], [accepted, 0, 0, 0], name);
    }
    assert(lanes.some((lane) => lane.large > 0));
    assert.deepEqual([...Deno.readDirSync(TMPDIR)], []);
  } finally {
    Deno.removeSync(TMPDIR, { recursive: true });
  }
});

Deno.test("too few faults to cover every kind is wrong usage", async () => {
  const { code, stderr } = await chaos(["--faults", "3"]);
  assert.equal(code, 2);
  assert.match(stderr, /--faults takes a whole number from 7/);
});
