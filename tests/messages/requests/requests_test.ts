import assert from "node:assert/strict";
import { collect } from "../../../src/base/bytes/bytes.ts";
import type { Services } from "../../../src/app/services.ts";
import { linkedNodes, receiptsOf } from "../../support/linked_nodes.ts";
import { message, text, utf8 } from "../../support/stores.ts";

/** Resolves with the reply's text, or with the kind of failure and its reason. */
async function ask(node: Services, question: string, { peer = "hub", timeoutMs = 5000, signal = undefined } = {}) {
  const result = await node.requests.ask("test", { ...message(utf8(question), "q"), peer, timeoutMs }, signal);
  if (result.kind !== "reply") return `${result.kind}: ${result.reason}`;
  using reply = result;
  return text(await collect(reply.chunks));
}
const reply = (answer: string) => ({ payload: utf8(answer), contentType: "" });
const heldIn = async ({ outbox, inbox }: Services) =>
  [...await outbox.lanes("all"), ...await inbox.lanes("all")]
    .flatMap(({ channel, counts }) =>
      Object.entries(counts).filter(([status, n]) => n && status !== "acked").map(([status]) => `${channel} ${status}`)
    );

Deno.test("many requests at once each get their own reply, in any order, and leave nothing behind", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const questions = Array.from({ length: 20 }, (_, index) => `q${index}`);
  const answers = Promise.all(questions.map((question) => ask(agent, question)));
  await nodes.exchange();
  const claimed = (await nodes.claim(hub)).reverse();
  await run(
    Promise.all(claimed.map(({ receipt, payload }) => hub.requests.reply(receipt, reply(`re ${text(payload)}`)))),
  );
  await nodes.exchange();
  assert.deepEqual(await run(answers), questions.map((question) => `re ${question}`));
  assert.equal(await run(hub.requests.reply(claimed[0]!.receipt, reply("again"))), false);
  await nodes.time.pass(1000);
  assert.deepEqual([await heldIn(hub), await heldIn(agent)], [[], []]);
});

Deno.test("a reply reaches the process that asked, whichever one stores it", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const other = await nodes.besideHub();
  const answers = Promise.all([ask(other, "theirs", { peer: "site" }), ask(hub, "ours", { peer: "site" })]);
  await nodes.exchange();
  for (const { receipt, payload } of await nodes.claim(agent)) {
    await run(agent.requests.reply(receipt, reply(text(payload)!)));
  }
  await nodes.exchange();
  other.local.store.db.watcher.check();
  assert.deepEqual(await run(answers), ["theirs", "ours"]);
});

Deno.test("an ack, a dead letter and a sink's refusal end the wait at once, and only a request takes a reply", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const answers = Promise.all(["acked", "dead", "refused"].map((question) => ask(agent, question)));
  await run(agent.outbox.send("test", [message(utf8("plain"), "q"), message(utf8("plain"), "other")]));
  await nodes.exchange();
  const [acked, dead, refused, ...plain] = receiptsOf(await nodes.claim(hub));
  for (const receipt of plain) await assert.rejects(run(hub.requests.reply(receipt, reply("x"))), /expects no reply/);
  assert.equal(await run(hub.inbox.ack([acked!, ...plain])), 3);
  await run(hub.inbox.nack([dead!], { deadLetter: true, reason: "unknown patient" }));
  await run(hub.requests.reply(refused!, { refusal: "404" }));
  await nodes.exchange();
  const [first, ...rest] = await run(answers);
  assert.match(first!, /^no_reply: /);
  assert.deepEqual(rest, ["refused: unknown patient", "refused: 404"]);
});

for (const consumers of [[], ["ehr", "archive"]]) {
  Deno.test(`a request that times out is gone at both ends, with ${consumers.length} consumers`, async () => {
    await using nodes = await linkedNodes();
    const { hub, agent, run } = nodes;
    await run(hub.channels.add("q", { consumers }, "test"));
    const arrived = ask(agent, "arrived");
    await nodes.exchange();
    const unsent = ask(agent, "unsent");
    assert.match(await run(arrived), /^timeout: No reply came within 5s\. The request reached hub/);
    assert.match(await run(unsent), /^timeout: .* has not been acknowledged/);
    await nodes.exchange();
    assert.deepEqual(await nodes.claim(hub, { consumer: consumers[0] }), []);
    await nodes.tidy(hub);
    assert.deepEqual([await heldIn(hub), await heldIn(agent)], [[], []]);
  });

  Deno.test(`a reply after the timeout is not taken, with ${consumers.length} consumers`, async () => {
    await using nodes = await linkedNodes();
    const { hub, agent, run } = nodes;
    await run(hub.channels.add("q", { consumers }, "test"));
    const answer = ask(agent, "slow");
    await nodes.exchange();
    const [receipt] = receiptsOf(await nodes.claim(hub, { consumer: consumers[0], leaseMs: 60_000 }));
    assert.match(await run(answer), /^timeout: /);
    await nodes.time.pass(100);
    assert.equal(await run(hub.requests.reply(receipt!, reply("late"))), false);
    await nodes.tidy(hub);
    assert.deepEqual(await heldIn(hub), []);
  });
}

Deno.test("with copies, one consumer's ack leaves the others time to reply", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  await run(hub.channels.add("q", { consumers: ["ehr", "archive"] }, "test"));
  const answer = ask(agent, "question");
  await nodes.exchange();
  await run(hub.inbox.ack(receiptsOf(await nodes.claim(hub, { consumer: "archive" }))));
  await nodes.exchange();
  await run(hub.requests.reply(receiptsOf(await nodes.claim(hub, { consumer: "ehr" }))[0]!, reply("answer")));
  await nodes.exchange();
  assert.equal(await run(answer), "answer");
});

Deno.test("a caller that leaves takes its request back, and a reply that nobody waits for expires", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run, time } = nodes;
  const leaving = new AbortController();
  const options = { signal: leaving.signal as never };
  const arrived = assert.rejects(ask(agent, "arrived", options), /left/);
  await nodes.exchange();
  const unsent = assert.rejects(ask(agent, "unsent", options), /left/);
  await time.pass(10);
  leaving.abort(new Error("left"));
  await run(Promise.all([arrived, unsent]));
  await nodes.exchange();
  const claimed = await nodes.claim(hub);
  assert.deepEqual(claimed.map(({ payload }) => text(payload)), ["arrived"]);
  await run(hub.requests.reply(claimed[0]!.receipt, reply("late")));
  await nodes.exchange();
  assert.deepEqual(await heldIn(agent), ["stowline.replies ready"]);
  await time.pass(6000);
  await nodes.tidy(agent);
  assert.deepEqual(await heldIn(agent), []);
});

Deno.test("a reply that nobody asked for goes, even if its sender gave it no time to live", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run, time } = nodes;
  await run(agent.local.own.send({ peer: "hub", channel: "stowline.replies", type: "reply", payload: utf8("stray") }));
  await nodes.exchange();
  assert.deepEqual(await heldIn(hub), ["stowline.replies ready"]);
  await time.pass(3_600_001);
  await nodes.tidy(hub);
  assert.deepEqual(await heldIn(hub), []);
});

Deno.test("a request ends as soon as its peer turns out to be one that cannot reply", async () => {
  await using nodes = await linkedNodes();
  const { agent, run, time } = nodes;
  const refused = assert.rejects(ask(agent, "early", { timeoutMs: 60_000 }), { code: "conflict" });
  await time.pass(10);
  const startedMs = time.nowMs;
  await run(agent.inbox.writerFor("hub").features!.note(["batch"]));
  await run(refused);
  assert(time.nowMs - startedMs < 5000);
  assert.deepEqual(await heldIn(agent), []);
});
