import assert from "node:assert/strict";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { idsOf } from "../../support/fill.ts";

const texts = (messages: { text: string }[]) => messages.map(({ text }) => text);

Deno.test("damaged rows are set aside and reported, and the rest ship", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  const sent = await agent.api.sendBatch([..."abcdef"].map((payload) => ({ payload })));
  await agent.kill();
  agent.sql("UPDATE outbox SET sealed = randomblob(length(sealed)) WHERE sequence = ?", sent[0].sequence);
  agent.sql("UPDATE outbox SET sealed = x'' WHERE sequence = ?", sent[2].sequence);
  await Promise.all([hub.start(), agent.start()]);
  await agent.api.untilDrained();
  for (const { message_id } of [sent[0], sent[2]]) {
    const { status, reason } = await agent.api.message(message_id);
    assert.deepEqual([status, /damaged/.test(reason)], ["dead_letter", true]);
    assert(agent.log.includes(message_id));
  }

  hub.sql(
    "UPDATE inbox SET sealed = (SELECT sealed FROM inbox WHERE message_id = ?) WHERE message_id = ?",
    sent[5].message_id,
    sent[3].message_id,
  );
  assert.deepEqual(texts(await hub.api.receive(3)), ["b", "e", "f"]);
  assert.deepEqual(idsOf((await hub.json(["inbox", "list", "--status", "dead_letter"])).messages), [
    sent[3].message_id,
  ]);
});

Deno.test("a message above the other side's limit is one dead letter, and goes through once the limit is raised", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ limits: { max_message_bytes: 1000 } });
  const sent = await agent.api.sendBatch([1, 1001, 2, 2_000_000, 1000].map((size) => ({ payload: "x".repeat(size) })));
  assert.deepEqual((await hub.api.receive(3)).map(({ size }) => size), [1, 2, 1000]);
  await agent.api.untilDrained();
  const { messages } = await agent.json(["outbox", "list", "--status", "dead_letter"]);
  assert.deepEqual(idsOf(messages), idsOf([sent[1], sent[3]]));
  for (const { reason } of messages) assert.match(reason, /larger than the limit of 1000 B/);
  assert.equal(agent.log.match(/tunnel connected/g).length, 1);

  await hub.stop();
  hub.configure({ limits: { max_message_bytes: "1GiB" } });
  await (await hub.start()).api.untilConnected();
  assert.deepEqual(await agent.json(["outbox", "retry"]), { retried: 2 });
  assert.deepEqual((await hub.api.receive(2)).map(({ size }) => size), [1001, 2_000_000]);
});

Deno.test("a message that a consumer fails on every time becomes a replayable inbox dead letter", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ inbox: { max_attempts: 5 } });
  await agent.api.sendBatch(["first", "poison", "last"].map((payload) => ({ payload })));
  await agent.api.untilDrained();

  // The worst consumer: it dies on the poison, and acknowledges nothing of that batch.
  const done = [];
  await until("the others are through", async () => {
    const messages = await hub.api.claim({ lease_ms: 1, wait_ms: 200 });
    if (texts(messages).includes("poison")) return false;
    await hub.api.settle("ack", messages);
    return done.push(...texts(messages)) === 2;
  });
  assert.deepEqual(done, ["first", "last"]);
  const { messages: [dead, ...others] } = await hub.json(["inbox", "list"]);
  assert.deepEqual([dead.status, dead.attempts, others], ["dead_letter", 5, []]);

  await hub.run(["inbox", "retry", dead.message_id]);
  for (let attempt = 1; attempt <= 5; attempt++) {
    const messages = await hub.api.claim({ wait_ms: 5000 });
    assert.deepEqual(messages.map((message) => [message.text, message.attempt]), [["poison", attempt]]);
    await hub.api.settle("nack", messages, { reason: "no such patient" });
  }
  assert.equal(
    (await hub.json(["inbox", "show", dead.message_id])).reason,
    "Gave up after 5 attempts: no such patient",
  );
});

Deno.test("a time to live on a message or a channel makes a dead letter, at either end, and nothing else expires", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  await agent.run(["channel", "add", "brief", "--ttl", "100ms"]);
  await agent.start();
  const expiring = [await agent.api.send("a", { ttl: "100ms" }), await agent.api.send("b", { channel: "brief" })];
  await agent.api.sendBatch([{ payload: "for ever" }, { payload: "its own ttl wins", channel: "brief", ttl: "1h" }]);
  await until("two have expired", async () => (await agent.api.status()).outbox.dead_letter === 2);
  for (const { message_id } of expiring) assert.match((await agent.api.message(message_id)).reason, /expired/);

  await hub.start();
  assert.deepEqual(texts(await hub.api.receive(2)).sort(), ["for ever", "its own ttl wins"]);
  await agent.run(["outbox", "retry", expiring[0].message_id]);
  assert.deepEqual(texts(await hub.api.receive(1)), ["a"]);

  await agent.api.send("a stale command", { ttl: "3s" });
  await until("it has expired in the inbox", async () => (await hub.api.status()).inbox.dead_letter === 1);
  assert.deepEqual(await hub.api.claim(), []);
});
