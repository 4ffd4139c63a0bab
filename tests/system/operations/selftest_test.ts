import assert from "node:assert/strict";
import { join } from "node:path";
import { SelftestTraffic } from "../../../src/operations/selftest/traffic.ts";
import { Lab } from "../../support/lab.ts";

Deno.test("selftest passes in the folder that it is given, ignores a real node's settings, and tidies up", async () => {
  await using lab = new Lab();
  const dir = join(lab.dir, "disk");
  const missing = await lab.spawn(["selftest", "--dir", dir]).exited;
  assert.equal(missing.code, 1);
  assert.match(missing.stderr, /disk step failed.*cannot be written \(ENOENT\).*--dir/);

  Deno.mkdirSync(dir);
  const env = { CA_MASTER_KEY: "not a key", HTTPS_PROXY: "not://a proxy" };
  const { stdout, stderr } = await lab.run(["selftest", "--dir", dir, "--json"], { env });
  const { ok, messages, fsync_ms, steps } = JSON.parse(stdout);
  assert.deepEqual([ok, messages, stderr], [true, { sent: 400, received: 400 }, ""]);
  assert(fsync_ms.max > 0 && fsync_ms.max >= fsync_ms.median);
  assert(steps[0].detail.includes(dir));
  assert.deepEqual([...Deno.readDirSync(dir)], []);
});

Deno.test("selftest's reconciliation sees a loss, a repeat and a swap", () => {
  const verdict = (...received: string[]) => {
    const traffic = new SelftestTraffic("hub");
    traffic.sent.push("a", "b");
    traffic.received.push(...received);
    return traffic.discrepancy();
  };
  assert.equal(verdict("a", "b"), undefined);
  assert.match(verdict("a")!, /1 are missing/);
  assert.match(verdict("a", "b", "b")!, /1 came twice/);
  assert.match(verdict("b", "a")!, /out of order/);
});
