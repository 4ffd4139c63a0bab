// A Stowline agent against a hub that knows only the original contract.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const QUICK_RETRIES = { outbox: { max_attempts: 3, retry_first: "5ms", retry_max: "20ms" } };
const untilStatus = (node: TestNode, id: string, status: string) =>
  until(`${id} is ${status}`, async () => {
    const message = await node.api.message(id);
    return message.status === status && message;
  });

Deno.test("grpc-js as the hub", async (t) => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub({
    acks: {
      flaky: [{ status: "ASRetryableError" }, { status: 77 }, "accept"],
      busy: [...Array(5).fill({ status: "ASRetryableError", retry_after_ms: 10 }), "accept"],
      broken: [{ status: "ASRetryableError", reason: "the parser failed" }],
      refused: [{ status: "ASPermanentlyRejected", reason: "no such ward" }, "accept"],
      held: ["ignore", "accept"],
    },
  });
  const agent = await (await hub.stowlineAgent(lab, QUICK_RETRIES)).start();
  const triesOf = (id: string) => hub.messages.filter(({ message_id }) => message_id === id);

  await t.step("gets a heartbeat first, and then every field of a message", async () => {
    const payload = new Uint8Array(randomBytes(300));
    const query = { type: "lab.result", channel: "lab", correlation_id: "c-1" };
    const { message_id, sequence } = await agent.api.send(payload, query, { "stowline-meta-ward": "3" });
    const { timestamp, bytes, text: _text, payload: _payload, ...envelope } = (await hub.untilMessages(1))[0]!;
    assert.equal(hub.events.find(({ frame }) => frame)!.frame!.control, "heartbeat");
    assert.deepEqual(bytes, payload);
    assert(Math.abs(timestamp.seconds - Date.now() / 1000) < 300);
    assert.deepEqual(envelope, {
      message_id,
      sequence,
      correlation_id: "c-1",
      message_type: "lab.result",
      metadata: { ward: "3", "stowline.channel": "lab" },
      attempt: 1,
      stream: 1,
    });
    await untilStatus(agent, message_id, "acked");
  });

  await t.step("gets a batch as plain envelopes in order, and a spooled message as one", async () => {
    const earlier = hub.messages.length;
    const texts = Array.from({ length: 300 }, (_, index) => `m${index}`);
    await agent.api.sendBatch(texts.map((payload) => ({ payload })));
    texts.push("L".repeat(3_000_000));
    await agent.api.send(texts.at(-1)!);
    assert.deepEqual((await hub.untilMessages(earlier + 301)).slice(earlier).map(({ text }) => text), texts);
  });

  await t.step("asks for a retry, also by an unknown status", async () => {
    const { message_id } = await agent.api.send("x", { type: "flaky" });
    await untilStatus(agent, message_id, "acked");
    await until("all tries are reported", () => triesOf(message_id).length >= 3);
    assert.deepEqual(triesOf(message_id).map(({ attempt }) => attempt), [1, 2, 3]);
  });

  await t.step("uses up no attempts while it says it is busy", async () => {
    const { message_id } = await agent.api.send("x", { type: "busy" });
    await untilStatus(agent, message_id, "acked");
    await until("six tries are reported", () => triesOf(message_id).length === 6);
  });

  await t.step("makes a dead letter with its reason after max_attempts, which lets the next one pass", async () => {
    const { message_id } = await agent.api.send("x", { type: "broken" });
    const dead = await untilStatus(agent, message_id, "dead_letter");
    assert.equal(dead.attempts, 3);
    assert.match(dead.reason, /the parser failed/);
    await untilStatus(agent, (await agent.api.send("x")).message_id, "acked");
    assert.equal(triesOf(message_id).length, 3);
  });

  await t.step("rejects, and takes the replay under the same id", async () => {
    const { message_id } = await agent.api.send("x", { type: "refused" });
    assert.match((await untilStatus(agent, message_id, "dead_letter")).reason, /no such ward/);
    assert.deepEqual(await agent.json(["outbox", "retry", message_id]), { retried: 1 });
    await untilStatus(agent, message_id, "acked");
    assert.doesNotMatch(agent.log, /no such ward|the parser failed/);
  });

  await t.step("pings, and sends messages of its own, of which a repeat is dropped", async () => {
    hub.send({ ping: { nonce: 42 } });
    assert.deepEqual(await hub.untilFrame("pong"), { nonce: 42 });
    for (const id of ["down-1", "down-1", "down-2"]) {
      assert.equal((await hub.deliver(id, id, { sequence: 1, target_agent_id: "site" })).status, "ASAccepted");
    }
    assert.deepEqual((await agent.api.receive(2)).map(({ from, text }) => `${from} ${text}`), [
      "hub down-1",
      "hub down-2",
    ]);
  });

  await t.step("asks for a reconnect, and gets what was in flight again after the delay", async () => {
    const { message_id } = await agent.api.send("x", { type: "held" });
    await untilStatus(agent, message_id, "in_flight");
    const askedMs = performance.now();
    hub.send({ reconnect: { reason: "rebalancing", delay_ms: 400 } });
    await hub.untilEvent("open", 2);
    assert(performance.now() - askedMs >= 400);
    await untilStatus(agent, message_id, "acked");
    await until("both tries are reported", () => triesOf(message_id).length >= 2);
    assert.deepEqual(triesOf(message_id).map(({ stream }) => stream), [1, 2]);
  });
});

Deno.test("the window bounds what is in flight, and an ACK timeout sends it again without using attempts", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub({ acks: { "*": ["ignore"] } });
  const settings = { outbox: { window: 4, max_attempts: 1 }, tunnel: { ack_timeout: "150ms" } };
  const agent = await (await hub.stowlineAgent(lab, settings)).start();
  const sent = await agent.api.sendBatch(Array.from({ length: 10 }, (_, index) => ({ payload: `m${index}` })));
  const tries = await hub.untilMessages(12);
  assert.deepEqual([...new Set(tries.map(({ text }) => text))], ["m0", "m1", "m2", "m3"]);
  hub.configure({ acks: {} });
  for (const { message_id } of sent) await untilStatus(agent, message_id, "acked");
});

Deno.test("a hub that answers no heartbeat gets its messages, and is dialled again when it falls silent", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub({ heartbeats: false });
  const agent = await (await hub.stowlineAgent(lab, { tunnel: { heartbeat: "150ms" } })).start();
  await untilStatus(agent, (await agent.api.send("x")).message_id, "acked");
  await hub.untilEvent("open", 2);
  assert.match(agent.log, /Nothing was heard for three heartbeats/);
});

Deno.test("a hub that refuses the token costs no attempts, and `join` mends it without a restart", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub();
  const agent = await hub.stowlineAgent(lab, { outbox: { max_attempts: 1 } });
  hub.configure({ token: "the-new-token-of-this-agent" });
  await agent.start();
  const { message_id } = await agent.api.send("x");
  await hub.untilEvent("refused", 3);
  assert.match((await agent.api.status()).tunnel.last_error, /UNAUTHENTICATED/);
  const { status, attempts } = await agent.api.message(message_id);
  assert.notEqual(status, "dead_letter");
  assert.equal(attempts, 0);
  await agent.run(["join", "--bearer", "-"], { stdin: "the-new-token-of-this-agent\r\n" });
  await untilStatus(agent, message_id, "acked");
});
