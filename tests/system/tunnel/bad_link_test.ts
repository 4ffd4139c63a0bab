import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { cpSync } from "node:fs";
import { pairOverBadLink } from "../../support/bad_link.ts";
import { Lab, TestNode } from "../../support/lab.ts";
import { ApiClient } from "../../support/api_client.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { idsOf } from "../../support/fill.ts";

Deno.test("both ends notice a link that silently drops everything, and recover", async () => {
  await using lab = new Lab();
  using pair = await pairOverBadLink(lab, { tunnel: { heartbeat: "400ms" }, outbox: { max_attempts: 1 } });
  const { hub, agent, link } = pair;
  link.swallow = ["up", "down"];
  const [up, down] = [await agent.api.send("up"), await hub.api.send("down", { to: "site" })];
  await Promise.all([agent.api.untilConnected(false), hub.api.untilConnected(false)]);
  for (const { log } of [agent, hub]) assert.match(log, /Nothing was heard for three heartbeats \(1\.2s\)/);
  assert(link.swallowed.up > 0 && link.swallowed.down > 0);

  link.swallow = [];
  assert.deepEqual([idsOf(await hub.api.receive(1)), idsOf(await agent.api.receive(1))], [[up.message_id], [
    down.message_id,
  ]]);
});

Deno.test("a link cut between the hub's commit and its ACK leaves one copy", async () => {
  await using lab = new Lab();
  using pair = await pairOverBadLink(lab);
  const { hub, agent, link } = pair;
  link.swallow = ["down"];
  const { message_id } = await agent.api.send("once");
  // Consumed before the repeat comes, so only the remembered id can stop it.
  assert.deepEqual(idsOf(await hub.api.receive(1)), [message_id]);
  await until("the ACK is lost", () => link.swallowed.down > 0);
  assert.equal((await agent.api.message(message_id)).status, "in_flight");

  link.swallow = [];
  link.cut();
  await agent.api.untilDrained();
  assert.equal((await agent.api.message(message_id)).status, "acked");
  assert.deepEqual(await hub.api.claim(), []);
});

for (const direction of ["up", "down"] as const) {
  Deno.test(`a message that outlasts the heartbeat and ACK timeouts arrives, sent once (${direction})`, async () => {
    await using lab = new Lab();
    using pair = await pairOverBadLink(lab, { tunnel: { heartbeat: "700ms", ack_timeout: "1s" } });
    const { hub, agent, link } = pair;
    const [from, to, query] = direction === "up" ? [agent, hub, {}] : [hub, agent, { to: "site" }];
    const [connections, payload] = [link.connections, new Uint8Array(randomBytes(500_000))];
    link.bytesPerSecond = 100_000;
    await from.api.send(payload, query);
    assert.deepEqual((await to.api.receive(1, {}, 90_000))[0].payload, payload);
    await from.api.untilDrained();
    assert.equal(link.connections, connections);
    assert(link.passed[direction] < payload.length * 1.2, `${link.passed[direction]} bytes were sent.`);
  });
}

Deno.test("a cloned agent is reported at both ends, nobody is thrown out, and nothing is lost", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub({ tunnel: { heartbeat: "1s" } })).start();
  const original = await lab.agent(hub);
  const inherited = await original.json(["send", "--type", "t"], { stdin: "from before the copy" });
  const clone = new TestNode(lab, `${original.dir}-clone`, await reservePort());
  cpSync(original.dir, clone.dir, { recursive: true });
  clone.configure({ api: { listen: `127.0.0.1:${clone.apiPort}` } });
  clone.api = new ApiClient(`http://127.0.0.1:${clone.apiPort}`, original.api.token);
  await (await original.start()).api.untilConnected();
  await clone.start();

  for (const node of [hub, original, clone]) {
    await until(
      "the conflict shows",
      async () => /Identity conflict: 2 machines/.test((await node.api.status()).warnings.join()),
    );
  }
  await until("a command sees it too", async () => (await hub.json(["status"])).agents[0].conflict);
  // The two have the same sequence, and are different messages.
  const sent = [await original.api.send("a"), await clone.api.send("b")];
  assert.equal(sent[0].sequence, sent[1].sequence);
  await Promise.all([original.api.untilDrained(), clone.api.untilDrained()]);
  assert.deepEqual(idsOf(await hub.api.receive(3)).sort(), idsOf([inherited, ...sent]).sort());
  await hub.api.send("to the first", { to: "site" });
  assert.equal((await original.api.receive(1))[0].text, "to the first");
  assert.equal(hub.log.match(/agent connected/g).length, 2);

  await original.stop();
  await hub.api.send("to the one that is left", { to: "site" });
  assert.deepEqual((await clone.api.receive(1)).map(({ text }) => text), ["to the one that is left"]);
  for (const node of [hub, clone]) {
    await until("the conflict is over", async () => !(await node.api.status()).tunnel.conflict);
  }
});

Deno.test("an agent that restarts behind a dead link gets its messages before the old stream times out", async () => {
  await using lab = new Lab();
  using pair = await pairOverBadLink(lab, { tunnel: { heartbeat: "1h" } });
  const { hub, agent, link } = pair;
  link.swallow = ["up", "down"];
  const { message_id } = await hub.api.send("waiting", { to: "site" });
  await until("it has gone down the dead link", () => link.swallowed.down > 0);
  await agent.kill();
  agent.configure({ tunnel: { url: `https://127.0.0.1:${hub.tunnelPort}` } });
  await agent.start();
  assert.deepEqual(idsOf(await agent.api.receive(1)), [message_id]);
  assert.doesNotMatch(hub.log, /conflict|disconnected/);
});
