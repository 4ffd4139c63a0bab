import assert from "node:assert/strict";
import { counterFlaws } from "../../../src/messages/table/lane_counters.ts";
import { deliver, openBoxes, range } from "../../support/boxes.ts";
import { found, historyOf, HOUR_MS, openKeeping, order, pass, stepsOf, tidy } from "./kept.ts";

const claim = (hub, more = {}) => hub.inbox.claim({ max: 1000, waitMs: 0, leaseMs: 1000, ...more });
const receiptsOf = (messages) => messages.map(({ receipt }) => receipt);

Deno.test("history: a channel without keep leaves nothing, and a run stays one row", async () => {
  await using site = await openKeeping();
  await using hub = await openBoxes();
  await pass(site, hub, 1, 100);
  assert.deepEqual([site.rows("history"), hub.rows("history")], [[100], []]);
  assert.equal(site.read("SELECT * FROM history_events").length, 1);
});

Deno.test("history: the sender's trail has each attempt, and an outage's waits as one step", async () => {
  await using site = await openKeeping();
  const receipts = await site.outbox.send("test", range(1, 10).map((n) => order(n)));
  const settle = (some, outcome) =>
    site.outbox.readerFor("hub").settle("lab", some.map((receipt) => ({ ...receipt, outcome, sentAt: 1e12 + 5 })));
  for (const _ of range(1, 70)) await settle(receipts, { kind: "busy", reason: "full", retryAfterMs: 0 });
  await settle([receipts[3]], { kind: "failed", reason: "bad luck" });
  await settle([receipts[4]], { kind: "rejected", reason: "bad type" });
  assert.equal((await historyOf(site).trace(receipts[3].id)).status, "waiting");
  await settle(receipts.toSpliced(4, 1), { kind: "accepted" });

  const waits = ["accepted", "sent: 70", "deferred: full: 70"];
  assert.deepEqual(await stepsOf(site, receipts[0].id), [...waits, "sent", "acknowledged"]);
  assert.deepEqual(await stepsOf(site, receipts[3].id), [...waits, "sent", "failed: bad luck", "sent", "acknowledged"]);
  assert.deepEqual(await stepsOf(site, receipts[4].id), [...waits, "sent", "dead_letter: bad type"]);
  const { messages } = await historyOf(site).list({}, 100);
  assert.deepEqual(
    messages.map(({ status }) => status),
    range(0, 10).map((n) => n === 5 ? "dead_letter" : "acknowledged"),
  );
  assert.deepEqual(site.rows("history"), [10]);
});

Deno.test("history: the receiver's trail names each consumer, its errors and its far side's answer", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping({ consumers: ["ehr", "archive"] });
  const receipts = await site.outbox.send("test", range(1, 20).map((n) => order(n)));
  await deliver(site, hub);
  await hub.inbox.nack(receiptsOf(await claim(hub, { consumer: "ehr", max: 1 })), { reason: "no such patient" });
  await hub.inbox.ack(receiptsOf(await claim(hub, { consumer: "ehr", max: 3 })), undefined, { answer: "MSA|AA" });
  await hub.inbox.nack(receiptsOf(await claim(hub, { consumer: "archive", max: 1 })), {
    deadLetter: true,
    reason: "no",
  });
  assert.equal((await historyOf(hub).trace(receipts[1].id)).status, "waiting");
  for (const consumer of ["archive", "ehr"]) await hub.inbox.ack(receiptsOf(await claim(hub, { consumer })));

  assert.deepEqual(await stepsOf(hub, receipts[0].id), [
    "received",
    "failed: ehr: no such patient",
    "consumed: ehr: MSA|AA",
    "dead_letter: archive: no",
  ]);
  assert.deepEqual(await stepsOf(hub, receipts[19].id), ["received", "consumed: archive", "consumed: ehr"]);
  assert.deepEqual((await found(hub)).sort((a, b) => a - b), range(1, 20));
  assert.equal((await historyOf(hub).trace(receipts[0].id)).status, "dead_letter");
  assert.equal((await historyOf(hub).trace(receipts[1].id)).status, "consumed");
  assert.deepEqual(counterFlaws(hub.store.db.reader), []);
});

Deno.test("history: another implementation's ids are found, and two senders may share one", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping();
  await site.outbox.send("test", [order(1)]);
  const [{ content }] = (await site.outbox.readerFor("hub").read("lab", 0, 1, 1000)).messages;
  for (const peer of ["a", "b"]) {
    await hub.inbox.writerFor(peer).accept("lab", undefined, [{ id: "№ 1", sequence: 0, content }]);
  }
  await hub.inbox.ack(receiptsOf(await claim(hub)));
  await assert.rejects(historyOf(hub).trace("№ 1"), /Several messages.*from a, from b/);
  assert.equal((await historyOf(hub).trace("№ 1", { peer: "b" })).status, "consumed");
  assert.equal((await historyOf(hub).replay({ peer: "a" }, { actor: "test" })).changed, 1);
});

Deno.test("history: it ends with keep, large payloads and index included", async () => {
  await using site = await openKeeping();
  await using hub = await openBoxes();
  await pass(site, hub, 1, 9000);
  const [large] = await site.outbox.send("test", [order(9001, { payload: new Uint8Array(2_000_000).fill(7) })]);
  await site.outbox.readerFor("hub").settle("lab", [{ ...large, outcome: { kind: "accepted" } }]);
  await tidy(site);
  const { chunks } = await historyOf(site).reveal(large.id, {}, "test");
  assert.equal((await Array.fromAsync(chunks)).reduce((sum, chunk) => sum + chunk.length, 0), 2_000_000);

  site.time.ms += HOUR_MS - 1;
  await pass(site, hub, 10_000, 2);
  await tidy(site);
  assert.equal((await found(site)).length, 9003);
  site.time.ms += 1;
  assert.deepEqual(await found(site), [10_001, 10_000]);
  await tidy(site);
  assert.deepEqual(site.rows("history"), [1, 1]);
  assert.deepEqual([...Deno.readDirSync(site.site.paths.spool)], []);

  await site.channels.update("lab", { keep_ms: null }, "test");
  await tidy(site);
  for (const table of ["history", "history_events", "history_lanes", "history_blocks", "history_index"]) {
    assert.deepEqual(site.read(`SELECT 1 FROM ${table}`), [], table);
  }
});

Deno.test("history: the sender's trail has an expiry, a retry and a purge, and a later fold loses none", async () => {
  await using site = await openKeeping();
  await using hub = await openBoxes();
  const ids = [];
  for (const n of range(1, 300)) {
    const [{ id }] = await site.outbox.send("test", [order(n, n % 2 === 0 && { ttlMs: 500 })]);
    ids.push(id);
  }
  site.time.ms += 1000;
  await site.store.db.write((tx) => site.outbox.upkeep.expire(tx));
  assert.equal((await historyOf(site).trace(ids[1])).status, "dead_letter");
  await site.outbox.purge({ ids: [ids[0], ids[1]] }, "test");
  await site.outbox.retry({}, "test");
  await site.tidy();
  await deliver(site, hub);
  const expired = "dead_letter: It expired: its time to live ran out before it was delivered.";
  assert.deepEqual(await stepsOf(site, ids[1]), ["accepted", expired, "purged"]);
  assert.deepEqual(await stepsOf(site, ids[3]), ["accepted", expired, "retried", "acknowledged"]);
  assert.deepEqual((await found(site)).sort((a, b) => a - b), range(2, 299));
});
