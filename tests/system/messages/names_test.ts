import assert from "node:assert/strict";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab } from "../../support/lab.ts";

const [COMPOSED, DECOMPOSED] = ["caf\u00e9", "cafe\u0301"];
const namesOf = (items: Record<string, string>[], key = "name") =>
  items.map((item) => item[key]).filter((name) => name.startsWith("caf"));

Deno.test("a name is the same, however its accents are typed", async (t) => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  const { token, join_token } = await hub.json(["peer", "add", DECOMPOSED, "--agent", "--resource", DECOMPOSED]);

  await t.step("on the wire, from another implementation", async () => {
    const port = Number(/"tunnel":"[^"]*:(\d+)"|tunnel=\S*:(\d+)/.exec(hub.log)!.slice(1).find(Boolean));
    await using peer = GrpcPeer.agent(port, { token });
    await peer.untilEvent("open");
    for (const [index, channel] of [DECOMPOSED, COMPOSED, DECOMPOSED].entries()) {
      await peer.deliver(`id-${index}`, `${index}`, { metadata: { "stowline.channel": channel } });
    }
    const received = await hub.api.receive(3, { channel: DECOMPOSED });
    const expected = ["0", "1", "2"].map((text) => [COMPOSED, COMPOSED, text]);
    assert.deepEqual(received.map(({ from, channel, text }) => [from, channel, text]), expected);
  });

  await t.step("in sends, lists and channels", async () => {
    const send = (name: string) => hub.api.send("p", { to: name, channel: name }, { "idempotency-key": "k" });
    const first = await send(DECOMPOSED);
    const line = { type: "test", payload: "other", to: COMPOSED, channel: DECOMPOSED, idempotency_key: "k" };
    const conflict = await hub.api.call("POST", "/v1/messages/batch", JSON.stringify(line));
    assert.match(JSON.stringify(conflict), /Line 1: This idempotency key/);
    await hub.api.send("p", { to: COMPOSED, channel: COMPOSED });
    const { messages } = await hub.json(["outbox", "list", "--channel", DECOMPOSED, "--to", DECOMPOSED]);
    assert.deepEqual(namesOf(messages, "channel"), [COMPOSED, COMPOSED]);
    assert.equal(messages[0].message_id, first.message_id);
    assert.match((await hub.try(["channel", "add", DECOMPOSED])).stderr, /exists/);
    assert.match((await hub.try(["peer", "add", COMPOSED, "--agent"])).stderr, /already a peer/);
    assert.deepEqual(namesOf((await hub.api.status()).channels, "channel"), [COMPOSED]);
  });

  await t.step("and a channel that is stored decomposed keeps working, at both ends", async () => {
    const agent = await lab.node("site", ["agent", "--join", join_token]);
    await agent.run(["channel", "add", "old"]);
    agent.sql("UPDATE channels SET name = ? WHERE name = 'old'", DECOMPOSED);
    await agent.run(["channel", "repair"]);
    await agent.start();
    for (const channel of [COMPOSED, DECOMPOSED]) await agent.api.send(channel, { channel });
    assert.deepEqual((await hub.api.receive(2, { channel: COMPOSED })).map(({ text }) => text), [COMPOSED, DECOMPOSED]);
    assert.deepEqual(namesOf(agent.sql("SELECT name FROM channels") as never), [DECOMPOSED]);
    assert.deepEqual(namesOf((await hub.api.status()).channels, "channel"), [COMPOSED]);
  });
});
