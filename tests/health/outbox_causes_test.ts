import assert from "node:assert/strict";
import { ACCEPTED, type Outcome } from "../../src/base/message/delivery.ts";
import { countProblems, fault } from "../../src/health/problem.ts";
import { FULL, UNAVAILABLE } from "../../src/messages/inbox/verdicts.ts";
import { message, utf8 } from "../support/stores.ts";
import { openNode } from "./node.ts";

Deno.test("an agent names why its lane waits, from the first minute on", async () => {
  await using node = await openNode("agent");
  const receipts = await node.send("hub", "lab", 3);
  const answer = (index: number, outcome: Outcome) =>
    node.run(node.services.outbox.readerFor("hub").settle("lab", [{ ...receipts[index]!, outcome }]));
  node.services.links.report("hub", { last_error: "The connection was refused." });
  await node.time.pass(59_000);
  assert.deepEqual(await node.kinds(), []);
  await node.time.pass(1000);
  const [down] = (await node.status()).problems;
  assert.deepEqual([down!.kind, down!.severity], ["link_down", "fault"]);
  assert.deepEqual(down!.about, { box: "outbox", peer: "hub", channel: "lab" });
  assert.match(down!.cause, /3 messages on channel lab to the hub for up to 1m.* The connection was refused/);

  node.services.links.report("hub", { connected: true });
  assert.deepEqual(await node.kinds(), ["unanswered hub/lab"]);
  await answer(0, FULL);
  assert.deepEqual(await node.kinds(), ["receiver_full hub/lab"]);
  await answer(0, UNAVAILABLE);
  assert.deepEqual(await node.kinds(), ["receiver_failing hub/lab"]);
  await answer(0, { kind: "failed", reason: "Patient Smith is unknown." });
  assert.deepEqual(await node.kinds(), ["backing_off hub/lab"]);
  assert.doesNotMatch(JSON.stringify(await node.status()), /Smith/);

  await answer(0, ACCEPTED);
  await node.time.pass(30_000);
  for (const { problems, warnings } of [await node.status(), await node.statusBeside()]) {
    assert.deepEqual([problems.map(({ kind }) => kind), warnings], [["draining"], []]);
  }
  await node.time.pass(30_000);
  assert.deepEqual(await node.kinds(), ["unanswered hub/lab"]);
  node.services.raised.raise("test", fault("store_damaged", "A page is damaged.", "Repair it."));
  assert.equal((await node.kinds())[1], "lane_damaged hub/lab");

  await node.stop();
  assert.deepEqual((await node.statusBeside()).problems.map(({ kind }) => kind), ["node_stopped"]);
});

Deno.test("a hub names what is wrong with the agent that a lane waits for", async () => {
  await using node = await openNode("hub");
  const { peers, links } = node.services;
  const agents = { away: {}, barred: { resources: ["channel:other"] }, off: { enabled: false }, unopened: {} };
  for (const [peer_id, more] of Object.entries(agents)) {
    await node.run(peers.addPeer({ peer_id, scopes: ["tunnel:connect"], ...more }, "test"));
  }
  for (const name of [...Object.keys(agents), "removed"]) await node.send(name, "orders");
  links.report("away", { last_contact: 1 });
  await node.time.pass(60_000);
  assert.deepEqual((await node.kinds()).sort(), [
    "channel_forbidden barred/orders",
    "link_down away/orders",
    "peer_disabled off/orders",
    "peer_never_joined unopened/orders",
    "peer_removed removed/orders",
  ]);
  assert.deepEqual((await node.statusBeside()).problems.length, 5);
  assert.deepEqual((await node.status(["lab"])).problems, []);
});

Deno.test("the problems of 2,000 agents are counted whole and listed in part, and then nothing is written", async () => {
  const names = Array.from({ length: 2000 }, (_, index) => `site-${index}`);
  await using node = await openNode("hub");
  const { peers, outbox, local } = node.services;
  await node.run(Promise.all(names.map((peer_id) => peers.addPeer({ peer_id, scopes: ["tunnel:connect"] }, "test"))));
  await node.run(Promise.all(names.map((peer) => outbox.send("test", [{ ...message(utf8("x")), peer }]))));
  await node.time.pass(60_000);
  const { problems } = await node.status();
  assert.deepEqual([problems.length, countProblems(problems)], [21, 2000]);
  let commits = 0;
  local.store.db.writer.committed.add(() => commits++);
  await node.time.pass(20_000);
  assert.equal(commits, 0);
});

Deno.test("a dead letter shows at once with its cause, and a drop for a day", async () => {
  await using node = await openNode("agent", { storage: { dir: "data", max_bytes: "1MiB" } });
  const { outbox, channels } = node.services;
  const [receipt] = await node.send("hub", "lab");
  const outcome = { kind: "rejected", reason: "Patient Smith is unknown." } as const;
  await node.run(outbox.readerFor("hub").settle("lab", [{ ...receipt!, outcome }]));
  assert.match((await node.status()).warnings.join(), /1 dead letter on channel lab to the hub\. It was rejected\./);
  await node.run(outbox.purge({}, "test"));

  await node.run(channels.add("readings", { drop_oldest: true }, "test"));
  for (let count = 0; count < 40; count++) await node.send("hub", "readings", 1, new Uint8Array(30_000));
  await node.run(outbox.purge({ status: "pending" }, "test"));
  assert.deepEqual(await node.kinds(), ["messages_dropped hub/readings"]);
  await node.time.pass(10_000);
  node.time.nowMs += 23 * 3_600_000;
  assert.deepEqual(await node.kinds(), ["messages_dropped hub/readings"]);
  node.time.nowMs += 3_600_000;
  assert.deepEqual(await node.kinds(), []);
});

Deno.test("what the running node raises shows in a command beside it, until it is cleared", async () => {
  await using node = await openNode("agent");
  const problem = fault("backup_failed", "The backup failed.", "Mount the disk.");
  node.services.raised.raise("backup", problem);
  await node.time.pass(100);
  assert.deepEqual((await node.statusBeside()).problems, [problem]);
  node.services.raised.clear("backup");
  await node.time.pass(100);
  assert.deepEqual((await node.statusBeside()).problems, []);
});
