import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const numbered = (count: number, size = 0, from = 0) =>
  Array.from({ length: count }, (_, index) => ({ payload: String(from + index).padEnd(size) }));
const numbersOf = (messages: { text: string }[]) => messages.map(({ text }) => Number(text));
const waiting = (node: TestNode) => node.sql("SELECT count(*) AS count FROM outbox")[0]!.count;

async function refused(node: TestNode, args: string[], message: RegExp, code = 1) {
  const result = await node.try(args);
  assert.match(result.stderr, message);
  assert.equal(result.code, code);
}

Deno.test("with no link and no node running, bundles carry messages and receipts, for the right peer only", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const [agent, other] = await Promise.all([lab.agent(hub, {}, "ward-seven"), lab.agent(hub, {}, "other")]);
  const [up, down] = [join(lab.dir, "up"), join(lab.dir, "down")];
  const scan = new Uint8Array(randomBytes(2_500_000));

  await t.step("there and back", async () => {
    await agent.run(["send", "--type", "secret.type", "--channel", "radiology"], { stdin: scan });
    await agent.run(["send", "--type", "note"], { stdin: "patient name" });
    await hub.run(["send", "--type", "order", "--to", "ward-seven"], { stdin: "an order" });
    const exported = await agent.run(["export", up]);
    assert.match(exported.stdout, /^Wrote 2 messages and 0 receipts for hub/);
    assert.match(exported.stderr, /^Exporting: 0 of 2 messages/);
    for (const text of ["ward-seven", "secret.type", "radiology", "patient name", Buffer.from(scan.slice(0, 16))]) {
      assert(!readFileSync(up).includes(text));
    }
    const imported = await hub.run(["import", up]);
    assert.match(imported.stdout, /^From ward-seven: 2 messages accepted/);
    assert.match(imported.stderr, /^Importing: .* of 2\.4 MiB/);
    assert.equal(waiting(agent), 2);
    const { messages, receipts } = await hub.json(["export", down, "--to", "ward-seven"]);
    const { accepted, acked } = await agent.json(["import", down]);
    assert.deepEqual([messages, receipts, accepted, acked, waiting(agent), waiting(hub)], [1, 2, 1, 2, 0, 1]);
    await hub.start();
    const received = await hub.api.receive(2);
    assert.deepEqual(received.find(({ type }) => type === "secret.type").payload, scan);
    await hub.stop();
  });

  await t.step("mistakes are explained", async () => {
    Deno.writeFileSync(`${up}.cut`, readFileSync(up).subarray(0, 1_000_000));
    await Promise.all([
      refused(other, ["import", down], /not for this node: it is for another agent/),
      refused(agent, ["import", up], /written by this agent\. Import it on the hub/),
      refused(hub, ["import", `${up}.cut`], /damaged or cut short/),
      refused(hub, ["import", hub.config], /is not a bundle/),
      refused(hub, ["import", lab.dir], /cannot be read/),
      refused(agent, ["export", up], /exists, and export overwrites nothing/),
      refused(agent, ["export", "no/such"], /its folder does not exist/),
      refused(agent, ["export", "x", "--max-bytes", "lots"], /takes a size/, 2),
      refused(hub, ["export", "x"], /needs --to/, 2),
      refused(hub, ["export", "x", "--to", "admin"], /no agent "admin"/),
    ]);
  });

  await t.step("a disabled agent, and an old token, are refused", async () => {
    await hub.run(["peer", "disable", "ward-seven"]);
    await refused(hub, ["import", up], /ward-seven is disabled/);
    await refused(hub, ["export", "x", "--to", "ward-seven"], /ward-seven is disabled/);
    await hub.run(["peer", "rotate-token", "ward-seven"]);
    await refused(hub, ["import", up], /older token/);
  });
});

Deno.test("a receiver that fills up half-way, and a small medium, keep the order and use no attempt", async () => {
  await using lab = new Lab();
  const hub = await lab.hub({ storage: { max_bytes: "2MiB" } });
  const agent = await lab.agent(hub);
  await agent.start();
  // The small ones at the end would fit, and must not pass.
  await agent.api.sendBatch([...numbered(100, 30_000), ...numbered(5, 0, 100)]);
  await agent.stop();
  const [all, part, back] = ["all", "part", "back"].map((name) => join(lab.dir, name)) as [string, string, string];
  const small = await agent.json(["export", part, "--max-bytes", "200kB"]);
  assert.deepEqual([small.messages, small.left[0].messages, Deno.statSync(part).size <= 200_000], [6, 99, true]);
  await agent.run(["export", all]);
  await refused(hub, ["import", all], /Did not take in \d+ messages on default\. The receiver's store is full/);
  await hub.run(["export", back, "--to", "site"]);
  const { acked } = await agent.json(["import", back]);
  assert(acked > 0 && acked < 100);
  assert.deepEqual(agent.sql("SELECT DISTINCT status, attempts FROM outbox"), [{ status: 1, attempts: 0 }]);
  hub.configure({ storage: { max_bytes: "100MiB" } });
  await hub.run(["import", all]);
  await hub.start();
  assert.deepEqual(numbersOf(await hub.api.receive(105)), [...Array(105).keys()]);
});

Deno.test("bundles that race a tunnel which came back deliver each message once and in order", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub, { outbox: { window: 1 } });
  await agent.start();
  await agent.api.sendBatch(numbered(3000));
  const [up, again, down] = ["up", "again", "down"].map((name) => join(lab.dir, name)) as [string, string, string];
  await agent.run(["export", up]);
  await hub.start();
  await until("the tunnel has begun", () => hub.sql("SELECT 1 FROM inbox LIMIT 1").length);
  assert(Number(waiting(agent)) > 0, "the tunnel had finished before the race");
  await Promise.all([
    hub.run(["import", up]),
    agent.run(["export", again]),
    agent.api.sendBatch(numbered(10, 0, 3000)),
  ]);
  await hub.run(["export", down, "--to", "site"]);
  await Promise.all([agent.run(["import", down]), hub.run(["import", again])]);
  await agent.api.untilDrained();
  assert.deepEqual(numbersOf(await hub.api.receive(3010)), [...Array(3010).keys()]);
  assert.deepEqual(await hub.api.claim(), []);
  assert.deepEqual(agent.sql("SELECT waiting, dead_letters, delivered FROM outbox_lanes"), [
    { waiting: 0, dead_letters: 0, delivered: 3010 },
  ]);
});
