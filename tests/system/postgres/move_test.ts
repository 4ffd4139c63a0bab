// `cluster move` and `cluster rotate-key` on PostgreSQL, through the executable.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { clusterHub } from "../../support/cluster_lab.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";
import { PostgresLab } from "../../support/postgres.ts";
import { text } from "../../support/stores.ts";
import { until, untilEqual } from "../../support/wait.ts";

let postgres: PostgresLab;
Deno.test.beforeAll(async () => void (postgres = await PostgresLab.start()));
Deno.test.afterAll(() => postgres[Symbol.asyncDispose]());

const LARGE = new Uint8Array(randomBytes(1_500_000));
const numbers = (count: number) => Array.from({ length: count }, (_, index) => `${index}`);

/** Leaves waiting messages of every size in both boxes, and a dead letter. Both nodes end up stopped. */
async function fill(hub, agent) {
  await agent.api.send("refused", { channel: "bad" });
  await hub.api.settle("nack", await hub.api.claim({ wait_ms: 20_000 }), {
    dead_letter: true,
    reason: "No such order.",
  });
  await agent.api.sendBatch(numbers(300).map((payload) => ({ type: "t", payload })));
  await agent.api.send(LARGE);
  await agent.api.untilDrained();
  await agent.stop();
  const down = [];
  for (const payload of ["first", LARGE, "last"]) down.push(await hub.api.send(payload, { to: "site" }));
  await hub.api.expect(204, "PUT", "/v1/kv/orders/77", "open");
  await hub.run(["credential", "put", "erp"], { stdin: "secret" });
  await hub.stop();
  return down.map(({ message_id }) => message_id);
}

async function assertAllThere(hub, agent, downIds: string[]) {
  assert.equal((await hub.api.message(downIds[2])).status, "pending");
  await agent.start();
  const down = await agent.api.receive(3);
  assert.deepEqual(
    down.map(({ message_id, size }) => [message_id, size]),
    [5, LARGE.length, 4].map((size, at) => [downIds[at], size]),
  );
  await agent.api.send("after");
  const up = await hub.api.receive(302);
  assert.deepEqual(up.map((message) => message.text ?? message.payload), [...numbers(300), LARGE, "after"]);
  const { messages: [dead] } = await hub.json(["inbox", "list", "--status", "dead_letter"]);
  assert.equal(dead.reason, "No such order.");
  assert.equal(text((await hub.api.call("GET", "/v1/kv/orders/77")).bytes), "open");
  assert.equal(text((await hub.api.call("GET", "/v1/credentials/erp")).bytes), "secret");
  assert.deepEqual((await agent.api.status()).problems, []);
  await hub.run(["audit", "verify"]);
}

/** The agent's bundles still open, with the key from its old join token. */
async function assertBundlesOpen(hub, agent) {
  const bundle = join(agent.dir, "out.bundle");
  await agent.run(["export", bundle]);
  await hub.run(["import", bundle]);
}

Deno.test("a single hub moves with all that it has, also after a failure, and its key then rotates", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const keyed = { "idempotency-key": "order-77" };
  const first = await hub.api.send("once", { to: "site", channel: "keyed" }, keyed);
  await agent.api.receive(1);
  await hub.run(["peer", "add", "ward", "--agent"]);
  await hub.api.send(new Uint8Array(12_000_000), { to: "ward" });
  const folder = ["--type", "folder-sink", "--set", `path=${hub.dir}`, "--set", "channel=files"];
  await hub.run(["integration", "add", "files", ...folder]);
  const downIds = await fill(hub, agent);
  const keyFile = join(hub.dir, "cluster.key");
  Deno.writeTextFileSync(keyFile, generateMasterKey());
  const configure = (more: object) => hub.configure(postgres.settings({ name: "single", key_file: keyFile, ...more }));
  const fails = async (args: string[], reason: RegExp) => assert.match((await hub.try(args)).stderr, reason);

  await t.step("it neither runs without the move, nor moves without room", async () => {
    configure({ max_bytes: "16MiB" });
    await fails(["run"], /own store still holds messages/);
    await fails(["cluster", "move"], /The move needs/);
    configure({ max_bytes: "1GB", hub: "first" });
    const sound = Deno.readTextFileSync(hub.config);
    hub.configure({ integrations: [{ name: "own", type: "folder-sink", settings: { path: hub.dir, channel: "x" } }] });
    await fails(["cluster", "move"], /add hub = "first" to its settings/);
    Deno.writeTextFileSync(hub.config, sound);
  });

  await t.step("a move that fails half-way goes on", async () => {
    await postgres.primary.sql("ALTER TABLE single.spool_blocks ADD CONSTRAINT broken CHECK (first < 8)");
    await fails(["cluster", "move"], /broken/);
    await fails(["peer", "list"], /move into this cluster is not finished/);
    await postgres.primary.sql("ALTER TABLE single.spool_blocks DROP CONSTRAINT broken");
    const { moved } = await hub.json(["cluster", "move"]);
    assert.deepEqual([moved.peers, moved.outbox, moved.inbox], [3, 4, 302]);
    await fails(["cluster", "move"], /There is no store at/);
    await hub.start();
    await until("the folder's sink runs here", async () => (await hub.api.status()).integrations[0].hub === "first");
    assert.deepEqual(
      await hub.api.expect(200, "POST", "/v1/messages?type=test&to=site&channel=keyed", "once", keyed),
      first,
    );
  });

  await t.step("the key rotates under running hubs, and one that lacks it waits", async () => {
    const otherFile = join(hub.dir, "other.key");
    Deno.copyFileSync(keyFile, otherFile);
    const other = await clusterHub(
      lab,
      "other",
      postgres.settings({ name: "single", key_file: otherFile, hub: "other" }),
      hub,
    );
    await other.start();
    const sinkHub = async () => (await hub.api.status()).integrations.find(({ name }) => name === "hook")?.hub;
    const settings = [`url=${other.url}`, "channel=unused", "hub=other"].flatMap((each) => ["--set", each]);
    await hub.run(["integration", "add", "hook", "--type", "webhook-sink", ...settings]);
    await untilEqual("the sink's hub", sinkHub, "other");
    await hub.run(["integration", "update", "hook", "--unset", "hub"]);
    const takesAgents = () =>
      Deno.connect({ port: Number(new URL(other.url).port) }).then((socket) => (socket.close(), true), () => false);
    const sealed = () =>
      postgres.primary.sql("SELECT sealed FROM single.inbox UNION ALL SELECT data FROM single.credentials");
    const before = new Set((await sealed()).map((row) => row.sealed.toString("hex")));
    const newKey = generateMasterKey();
    Deno.writeTextFileSync(keyFile, `\n${newKey}`, { append: true });
    const rotation = await hub.json(["cluster", "rotate-key"]);
    assert.deepEqual([rotation.key_version, rotation.damaged], [3, 0]);
    assert((await sealed()).every((row) => !before.has(row.sealed.toString("hex"))));
    await other.api.expect(503, "POST", "/v1/inbox/claim", "{}");
    await other.api.expect(503, "PUT", "/v1/kv/orders/78", "x");
    const lacking = async () => (await hub.api.status()).problems.find(({ kind }) => kind === "hub_lacks_key");
    assert.match((await until("the first hub shows it", lacking)).cause, /hub other lacks/);
    await untilEqual("whether it takes agents", takesAgents, false);
    await untilEqual("the sink's hub", sinkHub, "first");

    for (const file of [keyFile, otherFile]) Deno.writeTextFileSync(file, newKey);
    await until(
      "the other hub has the key",
      async () => (await other.api.call("PUT", "/v1/kv/orders/78", "x")).status === 204,
    );
    await until("the first hub shows that too", async () => !await lacking());
    await until("it takes agents again", takesAgents);
    await hub.run(["integration", "remove", "hook"]);
    await other.stop();
    assert.deepEqual(await hub.json(["cluster", "rotate-key"]), { key_version: 3, resealed: 0, damaged: 0 });
  });

  await assertAllThere(hub, agent, downIds);
  await assertBundlesOpen(hub, agent);
});

Deno.test("a cluster on NATS moves with its agents, messages and ids", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const hub = await (await clusterHub(lab, "hub", nats.settings())).start();
  const agent = await (await lab.agent(hub)).start();
  const backup = join(agent.dir, "agent.backup");
  // Another peer's messages have the same sequences on NATS.
  await hub.run(["peer", "add", "ward", "--agent"]);
  const sendKeyed = (status: number, key: string, payload: string | Uint8Array, to: string) =>
    hub.api.expect(status, "POST", `/v1/messages?type=test&to=${to}`, payload, { "idempotency-key": key });
  const waiting = await sendKeyed(202, "waits", LARGE, "ward");
  const delivered = await sendKeyed(202, "delivered", "once", "site");
  await agent.api.receive(1);
  const untilAcked = (id: string) => until("it is acked", async () => (await hub.api.message(id)).status === "acked");
  await untilAcked(delivered.message_id);
  await agent.stop();
  await agent.run(["send", "--type", "t", "--channel", "early"], { stdin: "consumed before the move" });
  await agent.run(["backup", backup]);
  await agent.start();
  await hub.api.receive(1);
  const downIds = await fill(hub, agent);

  const old = join(hub.dir, "nats.toml");
  Deno.copyFileSync(hub.config, old);
  const config = Deno.readTextFileSync(old).replace(/^\[cluster\][^]*?(?=^\[|$(?![^]))/m, "");
  Deno.writeTextFileSync(hub.config, config);
  hub.configure(postgres.settings({ name: "from_nats" }));
  const { moved } = await hub.json(["cluster", "move", "--from", old]);
  assert.deepEqual([moved.peers, moved.outbox, moved.inbox], [3, 4, 302]);
  await hub.start();
  assert.deepEqual(await sendKeyed(200, "waits", LARGE, "ward"), waiting);
  assert.deepEqual(await sendKeyed(200, "delivered", "once", "site"), delivered);
  await sendKeyed(422, "delivered", "another", "site");
  await assertAllThere(hub, agent, downIds);
  for (const id of [delivered.message_id, ...downIds]) await untilAcked(id);
  await assertBundlesOpen(hub, agent);

  await agent.stop();
  await agent.run(["restore", backup]);
  await agent.start();
  await agent.api.untilDrained();
  assert.deepEqual(await hub.api.claim(), []);
});
