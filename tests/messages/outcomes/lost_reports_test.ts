// Reports that cannot be delivered, and records that cannot be answered.
import assert from "node:assert/strict";
import { readStatus } from "../../../src/app/status.ts";
import { OUTCOMES } from "../../../src/base/message/own_channels.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { releasePeer } from "../../../src/messages/removed_peers.ts";
import { sql } from "../../../src/store/sql.ts";
import { linkedNodes, receiptsOf } from "../../support/linked_nodes.ts";
import { message, utf8 } from "../../support/stores.ts";

const orders = (count: number, peer = "hub", channel = "orders") =>
  Array.from({ length: count }, () => ({ ...message(utf8("order"), channel), peer, confirm: true }));
const statesOf = (node, sent) => Promise.all(sent.map(async ({ id }) => (await node.outbox.find(id))?.outcome?.state));
const pruneReports = ({ local }) => local.store.db.write((tx) => local.outcomeReports.prune(tx));

Deno.test("reports that a peer never takes show in status, stay within the quota, and end as unconfirmed", async () => {
  await using nodes = await linkedNodes({ storage: { dir: "data", durability: "relaxed", max_bytes: "2MB" } });
  const { hub, agent, run, time } = nodes;
  const sent = [];
  const refuseSome = async () => {
    sent.push(...await run(hub.outbox.send("test", orders(100, "site"))));
    await nodes.carryDown();
    const receipts = receiptsOf(await nodes.claim(agent));
    assert.equal(receipts.length, 100, "the reports leave room for messages");
    const reason = "x".repeat(900);
    await run(Promise.all(receipts.map((receipt) => agent.inbox.nack([receipt], { deadLetter: true, reason }))));
    await run(agent.inbox.purge({}, "test"));
  };
  await refuseSome();
  assert.deepEqual(await nodes.problemsOf(agent, "outcomes_held"), []);
  time.leap(61_000);
  const [held] = await nodes.problemsOf(agent, "outcomes_held");
  assert.match(held!.cause, /holds 200 outcome reports \(.* KiB\) that hub has not acknowledged/);
  const { outbox, outcome_reports } = (await readStatus(agent)).storage.by_kind!;
  assert(outbox === 0 && outcome_reports > 90_000);
  assert.deepEqual(await nodes.problemsOf(agent, "outcomes_lost"), [], "none gives way while there is room");

  for (let round = 0; round < 20; round++) await refuseSome();
  assert(agent.local.store.db.space.dataBytes() < 2_000_000);
  await run(agent.outbox.send("test", [message(utf8("a live message"))]));
  assert.match((await nodes.problemsOf(agent, "outcomes_lost"))[0]!.cause, /given up \d+ outcome reports/);
  for (let round = 0; round < 4; round++) await nodes.exchange();
  const states = await statesOf(hub, sent);
  assert.deepEqual([states[0], states.at(-1), states.includes("waiting")], ["unconfirmed", "refused", false]);
});

Deno.test("a damaged report ends the wait, and the other answers still count", async () => {
  await using nodes = await linkedNodes();
  const { hub, agent, run } = nodes;
  const sent = await run(agent.outbox.send("test", orders(2)));
  await nodes.exchange();
  const [first, second] = receiptsOf(await nodes.claim(hub));
  await run(hub.inbox.ack([first!]));
  await run(hub.local.store.db.write((tx) => tx.run(sql("UPDATE outbox SET sealed = zeroblob(80)", []))));
  await nodes.exchange();
  nodes.time.leap(2 * DAY_MS);
  await nodes.tidy(hub);
  await run(pruneReports(hub));
  await nodes.exchange();
  assert.deepEqual(await statesOf(agent, sent), ["unconfirmed", "unconfirmed"]);
  assert.deepEqual((await hub.outbox.list({ channel: OUTCOMES }, 10)).messages, []);
  await run(hub.inbox.ack([second!]));
  await nodes.exchange();
  assert.deepEqual(await statesOf(agent, sent), ["unconfirmed", "consumed"]);
});

const CHANGES_OF_THE_RECEIVER = {
  "is set up anew": (compare) => compare({ storeId: "b".repeat(32) }),
  "has forgotten its sender": (compare) => compare({ peerStoreId: "" }),
};
for (const [what, change] of Object.entries(CHANGES_OF_THE_RECEIVER)) {
  Deno.test(`when the receiver ${what}, only what it took is unconfirmed`, async () => {
    await using nodes = await linkedNodes();
    const { agent, run } = nodes;
    const gaps = agent.inbox.writerFor("hub").gaps!;
    const usual = { storeId: "a".repeat(32), peerStoreId: (await run(gaps.report())).storeId, accepted: [], gaps: [] };
    const compare = (changed = {}) => run(gaps.compare({ ...usual, ...changed }));
    await compare({ peerStoreId: "" });
    const sent = [...await run(agent.outbox.send("test", orders(1)))];
    await nodes.exchange();
    await compare();
    assert.deepEqual(await statesOf(agent, sent), ["waiting"]);
    sent.push(...await run(agent.outbox.send("test", orders(1))));
    await change(compare);
    await nodes.exchange();
    assert.deepEqual(await statesOf(agent, sent), ["unconfirmed", "waiting"]);
  });
}

Deno.test("what a removed agent took stays unconfirmed when one of that name is added", async () => {
  await using nodes = await linkedNodes();
  const { hub, run } = nodes;
  const sent = await run(hub.outbox.send("test", orders(1, "site")));
  await nodes.exchange();
  await run(releasePeer(hub.local, "site"));
  await nodes.exchange();
  assert.deepEqual(await statesOf(hub, sent), ["unconfirmed"]);
});

Deno.test("the records of an old backlog do not keep later ones from being forgotten", async () => {
  await using nodes = await linkedNodes();
  const { hub, run, time } = nodes;
  const backlog = [];
  for (let page = 0; page < 6; page++) backlog.push(...await run(hub.outbox.send("test", orders(1000, "away"))));
  await time.pass(10);
  await run(hub.outbox.send("test", orders(10, "site")));
  await nodes.exchange();
  time.leap(91 * DAY_MS);
  await nodes.tidy(hub);
  const counting = sql("SELECT count(*) AS count FROM outcomes", [], { count: "int" });
  assert.equal(hub.local.store.db.reader.get(counting)!.count, backlog.length);
});
