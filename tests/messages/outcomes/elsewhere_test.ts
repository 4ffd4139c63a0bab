// Outcomes together with gaps, the history and groups.
import assert from "node:assert/strict";
import { openHistory } from "../../../src/app/history.ts";
import { OUTCOMES } from "../../../src/base/message/own_channels.ts";
import { groupSendJson } from "../../../src/http/api/group_views.ts";
import { addGap, clearGaps } from "../../../src/messages/gaps/gap_list.ts";
import { pageJson, tracedJson } from "../../../src/messages/history/history_json.ts";
import { toMany } from "../../../src/messages/outbox/groups/group_send.ts";
import { linkedNodes, receiptsOf } from "../../support/linked_nodes.ts";
import { message, utf8 } from "../../support/stores.ts";

const order = (channel = "orders") => ({ ...message(utf8("order"), channel), confirm: true });
const statesOf = (node, sent) => Promise.all(sent.map(async ({ id }) => (await node.outbox.find(id)).outcome.state));

function findGap({ local: { store: { db } } }, box, channel, first_sequence, last_sequence) {
  const gap = { box, peer: "hub", channel, first_sequence, last_sequence, found_at: db.clock.wallMs() };
  return db.write((tx) => addGap(tx, gap));
}

Deno.test("a message in its receiver's gap is unconfirmed, also once that is cleared, until an answer comes", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const sent = await run(agent.outbox.send("test", [order(), order(), order("other"), order(), order()]));
  await nodes.exchange();
  await run(findGap(agent, "outbox", "orders", sent[1].sequence, sent[3].sequence));
  const expected = ["waiting", "unconfirmed", "waiting", "unconfirmed", "waiting"];
  assert.deepEqual(await statesOf(agent, sent), expected);
  await run(agent.local.store.db.write((tx) => clearGaps(tx, agent.local.audit, {}, "test")));
  assert.deepEqual(await statesOf(agent, sent), expected);
  await run(hub.inbox.ack(receiptsOf(await nodes.claim(hub))));
  await nodes.exchange();
  assert.deepEqual(await statesOf(agent, sent), Array(5).fill("consumed"));
});

Deno.test("a sender that has lost outcomes waits only for those of later messages", async () => {
  await using nodes = await linkedNodes();
  const { agent, run } = nodes;
  const sent = [...await run(agent.outbox.send("test", [order()]))];
  await nodes.exchange();
  // The calendar has been set back since the send.
  agent.runtime.clock.wallOffsetMs -= 86_400_000;
  await run(findGap(agent, "inbox", OUTCOMES, 1, 9));
  agent.runtime.clock.wallOffsetMs -= 86_400_000;
  const [problem] = await nodes.problemsOf(agent, "gap");
  assert.match(problem!.next_step, /^This loses no message\. Those that this node sent .* find out on hub /);
  sent.push(...await run(agent.outbox.send("test", [order()])));
  await nodes.exchange();
  assert.deepEqual(await statesOf(agent, sent), ["unconfirmed", "waiting"]);
});

Deno.test("the sender's history shows a refusal, and a purge erases its reason", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  await run(agent.channels.add("orders", { keep_ms: 3_600_000 }, "test"));
  const [purged, kept] = await run(agent.outbox.send("test", [order(), order()]));
  await nodes.exchange();
  await run(hub.inbox.nack(receiptsOf(await nodes.claim(hub)), { deadLetter: true, reason: "no patient 4711" }));
  await nodes.exchange();
  const history = await openHistory(agent);
  await run(history.purge({ ids: [purged.id] }, { actor: "test" }));
  const { outcome, outcome_reason } = tracedJson(await run(history.trace(kept.id)));
  assert.deepEqual([outcome, outcome_reason], ["refused", "no patient 4711"]);
  const listed = pageJson(await run(history.list({}, 10))).messages;
  assert.deepEqual(listed.map(({ status, outcome }) => [status, outcome]), [["acknowledged", "refused"]]);
  const { state, reason } = (await agent.outbox.find(purged.id)).outcome;
  assert.equal(state, "refused");
  assert.match(reason, /^The reason was erased/);
});

Deno.test("a send to a group shows each member's outcome", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const [{ id }] = await run(hub.outbox.send("test", [{ ...order(), ...toMany("wards", () => ["site", "away"]) }]));
  await nodes.exchange();
  await run(agent.inbox.nack(receiptsOf(await nodes.claim(agent)), { deadLetter: true, reason: "bad" }));
  await nodes.exchange();
  const { messages, delivered, consumed, refused } = groupSendJson(await hub.outbox.groupSends.state(id));
  assert.deepEqual([delivered, consumed, refused], [1, 0, 1]);
  assert.deepEqual(messages.map(({ to, status, outcome, outcome_reason }) => [to, status, outcome, outcome_reason]), [
    ["site", "acked", "refused", "bad"],
    ["away", "pending", "waiting", null],
  ]);
});
