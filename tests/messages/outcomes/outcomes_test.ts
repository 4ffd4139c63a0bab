import assert from "node:assert/strict";
import { makeFilesInstant } from "../../../scripts/simulation/instant_files.ts";
import { encodeContent } from "../../../src/base/message/content.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { asLarge } from "../../../src/tunnel/delivery/as_large.ts";
import { linkedNodes, receiptsOf } from "../../support/linked_nodes.ts";
import { message, utf8 } from "../../support/stores.ts";

async function open(agentSettings?: object) {
  const nodes = await linkedNodes(agentSettings);
  const { agent, run, exchange } = nodes;
  const outcomeOf = async (id: string) => (await agent.outbox.find(id))?.outcome;
  return {
    ...nodes,
    outcomeOf,
    async send(count = 1, more: object = { confirm: true }) {
      const batch = Array.from({ length: count }, () => ({ ...message(utf8("order"), "orders"), ...more }));
      return (await run(agent.outbox.send("test", batch))).map(({ id }) => id);
    },
    async statesAfterExchange(ids: string[]) {
      await exchange();
      return await Promise.all(ids.map(async (id) => (await outcomeOf(id))?.state));
    },
  };
}

Deno.test("each message of a run gets its own outcome, and one without confirm gets none", async () => {
  await using nodes = await open();
  const { hub, agent, run, claim, statesAfterExchange } = nodes;
  const ids = [...await nodes.send(10), ...await nodes.send(1, {})];
  assert.deepEqual(await statesAfterExchange(ids), [...Array(10).fill("waiting"), undefined]);
  const receipts = receiptsOf(await claim(hub));
  await run(hub.inbox.nack([receipts[3]!], { deadLetter: true, reason: "no such patient" }));
  await run(hub.inbox.ack([...receipts.slice(0, 3), receipts[4]!, receipts[10]!]));
  const expected = ["consumed", "consumed", "consumed", "refused", "consumed", ...Array(5).fill("waiting"), undefined];
  assert.deepEqual(await statesAfterExchange(ids), expected);
  assert.equal((await nodes.outcomeOf(ids[3]!))!.reason, "no such patient");
  assert.deepEqual((await agent.inbox.list({ channel: "stowline.outcomes" }, 10)).messages, []);
});

Deno.test("a refusal shows in the sender's status until its dead letter is retried and taken", async () => {
  await using nodes = await open();
  const { hub, agent, run, claim, statesAfterExchange } = nodes;
  const ids = await nodes.send(2);
  await nodes.exchange();
  await run(hub.inbox.nack(receiptsOf(await claim(hub)), { deadLetter: true, reason: "secret words" }));
  assert.deepEqual(await statesAfterExchange(ids), ["refused", "refused"]);
  const [problem] = await nodes.problemsOf(agent, "messages_refused");
  assert.match(problem!.cause, /refused 2 messages on channel orders to the hub/);
  assert.doesNotMatch(JSON.stringify(problem), /secret/);
  await run(hub.inbox.retry({}, "test"));
  await run(hub.inbox.ack(receiptsOf(await claim(hub))));
  assert.deepEqual(await statesAfterExchange(ids), ["consumed", "consumed"]);
  assert.deepEqual(await nodes.problemsOf(agent, "messages_refused"), []);
});

Deno.test("with copies it is consumed when all have, and a purged copy stays refused", async () => {
  await using nodes = await open();
  const { hub, run, claim, statesAfterExchange } = nodes;
  await run(hub.channels.add("orders", { consumers: ["ehr", "archive"] }, "test"));
  const ids = await nodes.send(3);
  await nodes.exchange();
  const [taken, retried, purged] = receiptsOf(await claim(hub, { consumer: "ehr" }));
  await run(hub.inbox.ack([taken!]));
  await run(hub.inbox.nack([retried!, purged!], { deadLetter: true, reason: "bad" }));
  assert.deepEqual(await statesAfterExchange(ids), ["waiting", "refused", "refused"]);
  await run(hub.inbox.purge({ ids: [ids[2]!], status: "dead_letter" }, "test"));
  await run(hub.inbox.ack(receiptsOf(await claim(hub, { consumer: "archive" }))));
  assert.deepEqual(await statesAfterExchange(ids), ["consumed", "refused", "refused"]);
  await run(hub.inbox.retry({}, "test"));
  await run(hub.inbox.ack(receiptsOf(await claim(hub, { consumer: "ehr" }))));
  assert.deepEqual(await statesAfterExchange(ids), ["consumed", "consumed", "refused"]);
  assert.equal((await nodes.outcomeOf(ids[2]!))!.reason, "Consumer ehr: bad");
});

Deno.test("expiry at either end and a purge at the far end are refusals", async () => {
  await using nodes = await open();
  const { hub, agent, run, time } = nodes;
  const ids = [...await nodes.send(1, { confirm: true, ttlMs: 500 }), ...await nodes.send()];
  await nodes.exchange();
  ids.push(...await nodes.send(1, { confirm: true, ttlMs: 500 }));
  await time.pass(1000);
  for (const node of [hub, agent]) await nodes.tidy(node);
  await run(hub.inbox.purge({ status: "ready" }, "test"));
  assert.deepEqual(await nodes.statesAfterExchange(ids), ["refused", "refused", "refused"]);
  const reasons = await Promise.all(
    ids.map(async (id) => /expired|purged/.exec((await nodes.outcomeOf(id))!.reason!)![0]),
  );
  assert.deepEqual(reasons, ["expired", "purged", "expired"]);
});

Deno.test("a channel's confirm covers its messages, and does not make a repeat a conflict", async () => {
  await using nodes = await open();
  const [before] = await nodes.send(1, { idempotencyKey: "k" });
  await nodes.run(nodes.agent.channels.update("orders", { confirm: true }, "test"));
  assert.deepEqual(await nodes.send(1, { idempotencyKey: "k" }), [before]);
  assert.deepEqual(await nodes.statesAfterExchange([before!, ...await nodes.send(1, {})]), [undefined, "waiting"]);
});

Deno.test("what a peer took before it could confirm stays unconfirmed after its upgrade", async () => {
  await using nodes = await open();
  const { agent, run } = nodes;
  await run(agent.inbox.writerFor("hub").features!.note(["batch"]));
  const ids = await nodes.send(2);
  const taken = (await agent.outbox.find(ids[0]!))!;
  await run(agent.outbox.readerFor("hub").settle("orders", [{ ...taken, outcome: { kind: "accepted" } }]));
  assert.match((await nodes.outcomeOf(ids[1]!))!.reason!, /cannot report outcomes/);
  await run(agent.inbox.writerFor("hub").features!.note(["stowline.outcomes"]));
  assert.deepEqual(await nodes.statesAfterExchange(ids), ["unconfirmed", "waiting"]);
});

Deno.test("a report counts only from the message's receiver, and a malformed one is passed over", async () => {
  await using nodes = await open();
  const ids = await nodes.send();
  const reports = [["other", JSON.stringify({ kind: "consumed", ids })], ["hub", "{"], ["hub", '{"kind":"consumed"}']];
  for (const [index, [from, text]] of reports.entries()) {
    const content = encodeContent(message(utf8("")).heading, utf8(text!));
    const arrival = { id: `report-${index}`, sequence: index + 1, content };
    const verdicts = await nodes.run(
      nodes.agent.inbox.writerFor(from!).accept("stowline.outcomes", undefined, [arrival]),
    );
    assert.deepEqual(verdicts, [{ kind: "accepted" }]);
  }
  assert.equal((await nodes.outcomeOf(ids[0]!))!.state, "waiting");
});

Deno.test("records are bounded by age and by room, but never one whose message still waits", async () => {
  await using nodes = await open({ storage: { dir: "data", durability: "relaxed", max_bytes: "2MB" } });
  const { hub, agent, run, claim, time } = nodes;
  const ids = await nodes.send(900);
  await nodes.tidy(agent);
  assert.equal((await nodes.outcomeOf(ids[0]!))!.state, "waiting");
  await nodes.exchange();
  const receipts = receiptsOf(await claim(hub));
  await run(hub.inbox.nack(receipts.splice(-1), { deadLetter: true, reason: "late" }));
  await run(hub.inbox.ack(receipts));
  await nodes.exchange();
  const kept = async () => {
    await nodes.tidy(agent);
    return (await Promise.all(ids.map(nodes.outcomeOf))).filter(Boolean).length;
  };
  assert.equal(await kept(), 625);
  time.leap(8 * DAY_MS);
  assert.equal(await kept(), 1);
  time.leap(23 * DAY_MS);
  assert.equal(await kept(), 0);
});

Deno.test("a report counts when a thin link carries it in chunks, and leaves no file behind", async () => {
  await using nodes = await open();
  const { hub, agent, run, claim } = nodes;
  const ids = await nodes.send(100);
  await nodes.exchange();
  await run(hub.inbox.ack(receiptsOf(await claim(hub))));
  const { messages } = await run(hub.outbox.readerFor("site").read("stowline.outcomes", 0, 100, 1e6));
  using _files = makeFilesInstant();
  for (const { large, ...report } of messages.map(asLarge)) {
    const transfer = await run(agent.inbox.writerFor("hub").begin("stowline.outcomes", report, large));
    for await (const chunk of large.read()) await run(transfer.write(chunk));
    assert.equal((await run(transfer.finish())).kind, "accepted");
  }
  for (const id of ids) assert.equal((await nodes.outcomeOf(id))?.state, "consumed");
  assert.deepEqual((await agent.inbox.list({ channel: "stowline.outcomes" }, 10)).messages, []);
  assert.equal(agent.local.store.db.space.usage().spoolBytes, 0);
});

Deno.test("a report gets into a node whose limit for payloads is lower", async () => {
  await using nodes = await open({ limits: { max_message_bytes: "100B" } });
  const ids = await nodes.send(20);
  await nodes.exchange();
  await nodes.run(nodes.hub.inbox.ack(receiptsOf(await nodes.claim(nodes.hub))));
  assert.deepEqual(await nodes.statesAfterExchange(ids), Array(20).fill("consumed"));
});
