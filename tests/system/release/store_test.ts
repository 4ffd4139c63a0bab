import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { pairOverBadLink } from "../../support/bad_link.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { RELEASED, runBy } from "./released.ts";
import { assertReceives, deliverUnacknowledged, mend, sendEveryShape, sendLines } from "./traffic.ts";

const VALUE = Uint8Array.of(0, 255, 10, 13);
const ONCE = { "idempotency-key": "once" };

/** Gives a running pair some of everything that a store holds, and leaves it as `kill -9` does. */
async function fill({ hub, agent, link }) {
  const inInbox = await sendEveryShape(agent);
  const keyed = await agent.api.send("once", { channel: "keyed" }, ONCE);
  await hub.api.receive(1, { channel: "keyed" });

  // One run, of which the first is consumed, the second is a dead letter, two are leased, and the rest wait.
  const run = await sendLines(agent, 10, ["claimed"]);
  await agent.api.untilDrained();
  const [consumed, refused] = await hub.api.claim({ channel: "claimed", max: 4, lease_ms: 3_600_000 });
  await hub.api.settle("ack", [consumed]);
  await hub.api.settle("nack", [refused], { dead_letter: true, reason: "Unknown bed" });

  await agent.api.expect(204, "PUT", "/v1/kv/settings/key", VALUE);
  await agent.run(["credential", "put", "ehr", "-"], { stdin: "s3cret" });
  await deliverUnacknowledged(agent, hub, link);
  await hub.kill();
  mend(link);

  const expired = await agent.api.send("too late", { channel: "brief", ttl: "1s" });
  const inOutbox = await sendEveryShape(agent);
  await until("it has expired", async () => (await agent.api.message(expired.message_id)).status === "dead_letter");
  await agent.kill();
  // A restart ends a lease, so the leased ones wait again.
  return { waiting: [...inInbox, ...run.slice(2), ...inOutbox], run, expired, keyed };
}

async function assertWhole(hub: TestNode, agent: TestNode, filled, audits) {
  const { waiting, run, expired, keyed } = filled;
  await Promise.all([hub.start(), agent.start()]);
  for (const [index, node] of [hub, agent].entries()) {
    const today = await node.json(["audit", "list"]);
    const kept = today.entries.filter(({ id }) => audits[index].entries.some((entry) => entry.id === id));
    assert(kept.length > 0);
    assert.deepEqual(kept, audits[index].entries);
  }
  assert.deepEqual((await agent.api.call("GET", "/v1/kv/settings/key")).bytes, VALUE);
  assert.equal(new TextDecoder().decode((await agent.api.call("GET", "/v1/credentials/ehr")).bytes), "s3cret");
  assert.deepEqual(await agent.api.expect(200, "POST", "/v1/messages?type=test&channel=keyed", "once", ONCE), keyed);

  await agent.api.untilDrained(60_000);
  await assertReceives(hub, waiting);

  assert.match((await hub.run(["inbox", "list", "--status", "dead_letter"])).stdout, /Unknown bed/);
  await Promise.all([hub.run(["inbox", "retry"]), agent.run(["outbox", "retry"])]);
  await assertReceives(hub, [run[1]], { channel: "claimed" });
  const [retried] = await hub.api.receive(1);
  assert.deepEqual([retried.message_id, retried.text], [expired.message_id, "too late"]);

  const later = await sendLines(agent, 3, ["a"]);
  assert(later[0].sequence > waiting.at(-1).sequence);
  await assertReceives(hub, later);
  await Promise.all([hub, agent].map((node) => node.stop().then(() => node.run(["check"]))));
}

Deno.test("what the release stored opens whole", async (t) => {
  await using released = new Lab(RELEASED);
  await using today = new Lab();
  using pair = await pairOverBadLink(released);
  const nodes = [pair.hub, pair.agent];
  const filled = await fill(pair);
  // Copied first, since the release's next command folds the WAL into the database.
  const upgraded = nodes.map((node, index) => {
    const dir = join(today.dir, `upgraded-${index}`);
    cpSync(node.dir, dir, { recursive: true });
    return runBy(today, node, dir);
  });
  const audits = await Promise.all(nodes.map((node) => node.json(["audit", "list"])));

  await t.step("from the stores that it left when it was killed", async () => {
    try {
      await assertWhole(upgraded[0], upgraded[1], filled, audits);
    } finally {
      await Promise.all(upgraded.map((node) => node.kill()));
    }
  });

  await t.step("from its backups", async () => {
    const [hub, agent] = await Promise.all(nodes.map(async (node) => {
      await node.run(["backup", "released.backup"]);
      Deno.removeSync(join(node.dir, "data"), { recursive: true });
      const restored = runBy(today, node);
      await restored.run(["restore", "released.backup"]);
      return restored;
    }));
    await assertWhole(hub, agent, filled, audits);
  });
});
