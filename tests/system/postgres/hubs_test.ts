import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { runPostgresTool } from "../../support/postgres.ts";
import { postgresFleet } from "../../support/postgres_fleet.ts";
import { Releases } from "../../support/releases.ts";
import { until } from "../../support/wait.ts";

const texts = (messages: { text: string }[]) => messages.map(({ text }) => text);
const numbered = (count: number) => Array.from({ length: count }, (_, index) => `m${index}`);

Deno.test("two hubs on PostgreSQL", async (t) => {
  await using fleet = await postgresFleet();
  const { postgres, lab, a, b, agent } = fleet;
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
    const second = await b.api.call("POST", "/v1/messages?type=test&to=site", "once", key);
    assert.deepEqual([second.json.message_id, typeof first.message_id], [first.message_id, "string"]);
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

  await t.step("a request, its reply and an outcome find their way through the other hub", async () => {
    const asked = b.api.call("POST", "/v1/requests?type=query&to=site", "who?");
    const [request] = await agent.api.claim({ wait_ms: 30_000 });
    await agent.api.call("POST", `/v1/inbox/reply?receipt=${request.receipt}`, "me");
    assert.equal(new TextDecoder().decode((await asked).bytes), "me");

    const askedUp = agent.api.call("POST", "/v1/requests?type=query", "and you?");
    const [requestUp] = await b.api.claim({ wait_ms: 30_000 });
    await b.api.call("POST", `/v1/inbox/reply?receipt=${requestUp.receipt}`, payloads[3]);
    assert(Buffer.from((await askedUp).bytes).equals(payloads[3]!));

    const sent = [
      await agent.api.send("up", { confirm: "true" }),
      await b.api.send("x", { to: "site", confirm: "true" }),
    ];
    await Promise.all([b.api.receive(1), agent.api.receive(1)]);
    for (const [index, { api }] of [agent, b].entries()) {
      await until("it is consumed", async () => (await api.message(sent[index].message_id)).outcome === "consumed");
    }
  });

  await t.step("copies and history are shared", async () => {
    await a.run(["channel", "add", "lab", "--consumers", "ehr,archive", "--keep", "1d"]);
    await agent.api.send("result", { channel: "lab" });
    assert.deepEqual(texts(await a.api.receive(1, { consumer: "ehr" })), ["result"]);
    assert.deepEqual(texts(await b.api.receive(1, { consumer: "archive" })), ["result"]);
    assert.equal((await a.api.expect(200, "GET", "/v1/history?channel=lab")).messages.length, 1);
    await b.run(["history", "replay", "--channel", "lab", "--consumer", "ehr"]);
    assert.deepEqual(texts(await a.api.receive(1, { consumer: "ehr" })), ["result"]);
  });

  await t.step("a fleet's token, groups, upgrades, commands and configs work from the other hub", async () => {
    agent.configure({ remote: { allow: ["logs", "config"] } });
    const releases = new Releases(lab.dir);
    const [{ join_token }, release] = await Promise.all([
      b.json(["fleet", "token", "--group", "wards"]),
      releases.build("1.0.0"),
      a.run(["peer", "update", "site", "--group", "wards"]),
    ]);
    const settings = { tunnel: { name: "enrolled" }, remote: releases.remote };
    const enrolled = await lab.node("enrolled", ["agent", "--join", join_token], settings);
    await (await enrolled.start()).api.untilConnected();
    await b.api.send(payloads[2]!, { to_group: "wards" });
    for (const { api } of [agent, enrolled]) {
      assert(Buffer.from((await api.receive(1))[0].payload).equals(payloads[2]!));
    }
    // Its tunnel is at the hub that made its token.
    const upgrade = a.json(["fleet", "upgrade", release, "--to", "enrolled", "--wait"]);
    assert.match((await b.run(["fleet", "logs", "site"])).stdout, /tunnel connected/);
    Deno.writeTextFileSync(`${b.dir}/sites.toml`, '[[channels]]\nname = "pushed"\n');
    await b.run(["fleet", "apply", "sites.toml", "--to", "site", "--wait", "60s"]);
    assert.match((await agent.run(["channel", "list"])).stdout, /pushed/);
    assert.partialDeepStrictEqual(await upgrade, { state: "done", sites: [{ state: "done" }] });
    await until("the site runs it", async () => (await enrolled.api.status()).version === "1.0.0");
    await enrolled.stop();
    await until("the hubs let go of it", async () => {
      return (await postgres.primary.sql("SELECT FROM stowline.spool_blocks LIMIT 1")).length === 0;
    });
  });

  await t.step("a dump tells nothing", async () => {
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

    const spoolCheck = async () => JSON.parse((await b.try(["check", "--json"])).stdout).checks.at(-1);
    const flip = "UPDATE stowline.spool_blocks SET sealed = set_bit(sealed, 999, 1 - get_bit(sealed, 999))";
    await postgres.primary.sql(flip);
    assert.match((await spoolCheck()).problems[0], /^inbox message /, "`check` reads large payloads");
    await postgres.primary.sql(flip);
    assert.partialDeepStrictEqual(await spoolCheck(), { name: "spool", status: "ok" });
    assert.equal((await b.api.receive(2)).length, 2);
  });

  await t.step("when its hub freezes, the agent goes on at the other", async () => {
    a.process.signal("SIGSTOP");
    await agent.stop();
    agent.configure({ tunnel: { url: [b.url] } });
    await agent.start();
    await Promise.all([agent.api.send("up"), b.api.send("down", { to: "site" })]);
    assert.deepEqual(texts([...await b.api.receive(1), ...await agent.api.receive(1)]), ["up", "down"]);
    await a.kill();
  });

  await t.step("while the database is away a hub answers 503, and the agent uses no attempts", async () => {
    await postgres.primary.crash();
    await until("the hub is not ready", async () => (await b.api.call("GET", "/readyz")).status === 503);
    await b.api.expect(503, "POST", "/v1/messages?type=test&to=site", "refused");
    const { message_id: id } = await agent.api.send("during");
    await agent.api.untilConnected(false);
    assert.equal((await agent.api.message(id)).attempts, 0);
    await postgres.primary.start();
    await until("the hub is ready", async () => (await b.api.call("GET", "/readyz")).status === 200);
    assert.deepEqual(texts(await b.api.receive(1)), ["during"]);
    await b.stop();
  });
});
