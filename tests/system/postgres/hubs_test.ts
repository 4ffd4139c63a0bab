import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { runPostgresTool } from "../../support/postgres.ts";
import { postgresFleet } from "../../support/postgres_fleet.ts";
import { until } from "../../support/wait.ts";

const texts = (messages: { text: string }[]) => messages.map(({ text }) => text);
const numbered = (count: number) => Array.from({ length: count }, (_, index) => `m${index}`);

Deno.test("two hubs on PostgreSQL", async (t) => {
  await using fleet = await postgresFleet();
  const { postgres, a, b, agent } = fleet;
  const payloads = [0, 300, 70_000, 3_000_000].map((size) => new Uint8Array(randomBytes(size)));

  await t.step("messages of every size cross both ways, through the hub that does not hold the tunnel", async () => {
    for (const payload of payloads) await Promise.all([agent.api.send(payload), b.api.send(payload, { to: "site" })]);
    for (const { api } of [b, agent]) {
      const received = await api.receive(payloads.length);
      assert(received.every(({ payload }, index) => Buffer.from(payload).equals(payloads[index]!)));
      assert.equal(received.length, payloads.length);
    }
    await b.api.untilDrained();
    assert.deepEqual(await postgres.primary.sql("SELECT FROM stowline.spool_blocks"), []);
  });

  await t.step("sends through both hubs keep one order, and an idempotency key holds on both", async () => {
    const key = { "idempotency-key": "once" };
    const first = await a.api.send("once", { to: "site" }, key);
    assert.equal((await b.api.call("POST", "/v1/messages?type=test&to=site", "once", key)).json.id, first.id);
    for (const [index, text] of numbered(20).entries()) await [a, b][index % 2]!.api.send(text, { to: "site" });
    await b.api.sendBatch(numbered(300).map((payload) => ({ payload, to: "site" })));
    assert.deepEqual(texts(await agent.api.receive(321)), ["once", ...numbered(20), ...numbered(300)]);
  });

  await t.step("a consumer that waits at one hub is woken by the other, and may ack there", async () => {
    const waiting = b.api.claim({ wait_ms: 30_000 });
    await agent.api.send("wake");
    assert.deepEqual(texts(await waiting), ["wake"]);
    await a.api.settle("ack", await waiting);
    assert.equal((await b.api.status()).inbox.leased, 0);
  });

  await t.step("commands see and change the same state at either hub", async () => {
    const client = await b.client("reader", "--scope", "status:read");
    const atA = () => a.api.call("GET", "/v1/status", undefined, { authorization: `Bearer ${client.token}` });
    assert.equal((await atA()).status, 200);
    await b.run(["peer", "disable", "reader"]);
    assert.equal((await atA()).status, 401);
    await b.json(["send", "--type", "test", "--to", "site"], { stdin: "by command" });
    assert.deepEqual(texts(await agent.api.receive(1)), ["by command"]);
    assert.match((await b.run(["status"])).stdout, /1 of 1|1 connected/);
    assert.match((await b.try(["backup", "copy.backup"])).stderr, /PostgreSQL's own tools/);
  });

  await t.step("a dump tells nothing, and a hub's own folder holds no store", async () => {
    await agent.api.send("secret payload", { type: "secret.type", correlation_id: "secret-id" });
    await agent.api.send("secret large ".repeat(200_000));
    await agent.api.untilDrained();
    await a.run(["kv", "put", "space", "key"], { stdin: "secret value" });
    await a.run(["credential", "put", "ehr"], { stdin: "secret credential" });
    const dump = await runPostgresTool("pg_dump", ...postgres.primary.asAdmin, "-T", "stowline.reserve", "stowline");
    const data = dump.replaceAll("sealed_secret", "");
    assert(dump.length > 5_000_000, "the large message is in it");
    for (const secret of ["secret", "PRIVATE KEY"]) {
      assert(!data.includes(secret) && !data.includes(Buffer.from(secret).toString("hex")), secret);
    }
    assert.equal((await b.api.receive(2)).length, 2);
  });

  await t.step("when its hub is killed, the agent goes on at the other", async () => {
    await a.kill();
    await Promise.all([agent.api.send("up"), b.api.send("down", { to: "site" })]);
    assert.deepEqual(texts([...await b.api.receive(1), ...await agent.api.receive(1)]), ["up", "down"]);
  });

  await t.step("while the database is away a hub answers 503, and the agent uses no attempts", async () => {
    await postgres.primary.crash();
    await until("the hub is not ready", async () => (await b.api.call("GET", "/readyz")).status === 503);
    await b.api.expect(503, "POST", "/v1/messages?type=test&to=site", "refused");
    const { id } = await agent.api.send("during");
    await agent.api.untilConnected(false);
    assert.equal((await agent.api.message(id)).attempts, 0);
    await postgres.primary.start();
    await until("the hub is ready", async () => (await b.api.call("GET", "/readyz")).status === 200);
    assert.deepEqual(texts(await b.api.receive(1)), ["during"]);
    await b.stop();
  });
});
