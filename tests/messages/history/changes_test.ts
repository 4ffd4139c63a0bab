import assert from "node:assert/strict";
import { collect } from "../../../src/base/bytes/bytes.ts";
import { toMany } from "../../../src/messages/outbox/groups/group_send.ts";
import { counterFlaws } from "../../../src/messages/table/lane_counters.ts";
import { consumeAll, deliver, range } from "../../support/boxes.ts";
import { text } from "../../support/stores.ts";
import { found, historyOf, openKeeping, order, pass, stepsOf } from "./kept.ts";

const actor = "test";

async function consumeAs({ inbox }, consumer) {
  const claimed = await inbox.claim({ max: 1000, waitMs: 0, leaseMs: 1000, consumer });
  await inbox.ack(claimed.map(({ receipt }) => receipt));
  return claimed;
}

Deno.test("history: a sender's replay passes the receiver's duplicate check, in order and marked", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping();
  const ids = await pass(site, hub, 0, 1400);
  assert.deepEqual(await historyOf(site).replay({ type: "odd" }, { actor, dryRun: true }), {
    matched: 700,
    changed: 0,
  });
  assert.deepEqual(await deliver(site, hub), []);

  const progress = [];
  await historyOf(site).replay({ type: "odd" }, { actor, progress: (done, total) => progress.push([done, total]) });
  assert.deepEqual([progress[0], progress.at(-1), progress.length > 2], [[0, 700], [700, 700], true]);
  await deliver(site, hub);
  const replays = await consumeAll(hub);
  assert.deepEqual(
    replays.map(({ heading, payload }) => [heading.marks.replay_of, heading.correlationId, text(payload)]),
    range(0, 700).map((n) => 2 * n + 1).map((n) => [ids[n], `order-${n}`, `result ${n}`]),
  );
  assert.equal((await stepsOf(site, ids[1])).at(-1), `replayed: ${replays[0].id}`);
  // The replays are kept too, and a second replay does not double them.
  assert.deepEqual(await found(site, { correlationId: "order-1" }), [1, 1]);
  assert.equal((await historyOf(site).replay({ type: "odd" }, { actor, dryRun: true })).matched, 700);
});

Deno.test("history: a receiver replays to one consumer or to all, and leaves out what is still being tried", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping({ consumers: ["ehr", "archive"] });
  await site.outbox.send(actor, range(0, 10).map((n) => order(n)));
  await deliver(site, hub);
  for (const consumer of ["ehr", "archive"]) await consumeAs(hub, consumer);
  const counts = async () => [(await consumeAs(hub, "ehr")).length, (await consumeAs(hub, "archive")).length];

  await historyOf(hub).replay({ type: "even" }, { actor, consumer: "archive" });
  assert.deepEqual(await counts(), [0, 5]);
  await historyOf(hub).replay({ correlationId: "order-3" }, { actor });
  assert.deepEqual(await counts(), [1, 1]);
  await assert.rejects(
    historyOf(hub).replay({ channel: "lab" }, { actor, consumer: "billing" }),
    /no consumer "billing"/,
  );

  await site.outbox.send(actor, [order(10)]);
  await deliver(site, hub);
  const [{ receipt }] = await hub.inbox.claim({ max: 1, waitMs: 0, leaseMs: 1000, consumer: "ehr" });
  await hub.inbox.nack([receipt], { reason: "later" });
  assert.equal((await historyOf(hub).replay({ correlationId: "order-10" }, { actor })).matched, 0);
  assert.deepEqual(counterFlaws(hub.store.db.reader), []);
});

Deno.test("history: a large message is replayed, and its file goes with its last holder", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping();
  const payload = crypto.getRandomValues(new Uint8Array(60_000)).toHex().repeat(10);
  await site.outbox.send(actor, [order(1, { payload: new TextEncoder().encode(payload) })]);
  const carry = async () => {
    const reader = site.outbox.readerFor("hub");
    const [message] = (await reader.read("lab", 0, 1, 1)).messages;
    const transfer = await hub.inbox.writerFor("site").begin("lab", message, message.large);
    await transfer.write(await collect(message.large.read()));
    await reader.settle("lab", [{ ...message, outcome: await transfer.finish() }]);
  };
  const files = (boxes) => [...Deno.readDirSync(boxes.site.paths.spool)].length;
  await carry();
  await consumeAll(hub);

  await historyOf(hub).replay({ channel: "lab" }, { actor });
  await historyOf(hub).purge({ channel: "lab" }, { actor });
  await historyOf(site).replay({ channel: "lab" }, { actor });
  await carry();
  const claimed = await hub.inbox.claim({ max: 2, waitMs: 0, leaseMs: 1000 });
  assert.equal(claimed.length, 2);
  for (const { receipt } of claimed) assert(text(await collect((await hub.inbox.payload(receipt)).chunks)) === payload);
  await hub.inbox.ack(claimed.map(({ receipt }) => receipt));
  for (const boxes of [site, hub]) {
    assert.equal(files(boxes), boxes === site ? 1 : 2);
    await historyOf(boxes).purge({ channel: "lab" }, { actor });
    assert.equal(files(boxes), 0);
  }
});

Deno.test("history: a purge erases a message from its run, with its replays and what may quote it", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping();
  const ids = (await site.outbox.send(actor, range(0, 20).map((n) => order(n)))).map(({ id }) => id);
  await deliver(site, hub);
  const claimed = await hub.inbox.claim({ max: 20, waitMs: 0, leaseMs: 1000 });
  await hub.inbox.ack(claimed.map(({ receipt }) => receipt), undefined, { answer: "took result 7" });
  await historyOf(hub).replay({ ids: [ids[7]] }, { actor });
  await consumeAll(hub);

  assert.deepEqual(await historyOf(hub).purge({ ids: [ids[7]] }, { actor, dryRun: true }), { matched: 2, changed: 0 });
  assert.deepEqual(await historyOf(hub).purge({ ids: [ids[7]] }, { actor }), { matched: 2, changed: 2 });
  assert.deepEqual(await found(hub), range(0, 20).toSpliced(7, 1).reverse());
  await assert.rejects(historyOf(hub).reveal(ids[7], {}, actor), /has no message/);
  assert.deepEqual(await stepsOf(hub, ids[8]), ["received", "consumed"]);
  assert.equal(text(await collect((await historyOf(hub).reveal(ids[8], {}, actor)).chunks)), "result 8");

  assert.equal((await historyOf(hub).purge({ metadata: { ward: "ward 0" } }, { actor })).changed, 7);
  assert.deepEqual(counterFlaws(hub.store.db.reader), []);
  assert.equal((await historyOf(hub).purge({}, { actor })).changed, 12);
  assert.deepEqual(hub.rows("history"), []);

  const log = await hub.audit.list({ limit: 5 });
  assert.deepEqual(log.map(({ action }) => action.slice("history.".length)), [
    "purge",
    "purge",
    "reveal",
    "purge",
    "replay",
  ]);
  assert.doesNotMatch(JSON.stringify(log), /ward/);
});

Deno.test("history: a replay for one consumer goes to no consumer that is added, unless that takes over", async () => {
  await using site = await openKeeping();
  await using hub = await openKeeping({ consumers: ["ehr"] });
  await site.outbox.send(actor, range(0, 3).map((n) => order(n)));
  await deliver(site, hub);
  await consumeAs(hub, "ehr");
  const ordersOf = async (consumer) => (await consumeAs(hub, consumer)).map(({ heading }) => heading.correlationId);

  await historyOf(hub).replay({ correlationId: "order-0" }, { actor, consumer: "ehr" });
  await historyOf(hub).replay({ correlationId: "order-1" }, { actor });
  await historyOf(hub).replay({ correlationId: "order-2" }, { actor, consumer: "ehr" });
  await hub.channels.update("lab", { consumers: ["ehr", "billing"] }, actor);
  assert.deepEqual(await ordersOf("billing"), ["order-1"]);
  await hub.channels.update("lab", { consumers: [] }, actor);
  assert.deepEqual(await ordersOf(undefined), ["order-0", "order-1", "order-2"]);
  assert.deepEqual(counterFlaws(hub.store.db.reader), []);
});

Deno.test("history: the replays of a send to a group share its payload, within the channel's limit", async () => {
  await using hub = await openKeeping();
  const payload = new Uint8Array(2_000_000).fill(7);
  const [{ members }] = await hub.outbox.send(actor, [order(1, { payload, ...toMany("all", () => ["a", "b", "c"]) })]);
  for (const member of members) {
    await hub.outbox.readerFor(member.to).settle("lab", [{ ...member, outcome: { kind: "accepted" } }]);
  }
  await hub.channels.update("lab", { max_bytes: 1_000_000 }, actor);
  await assert.rejects(historyOf(hub).replay({ channel: "lab" }, { actor }), /Channel lab is full/);
  await hub.channels.update("lab", { max_bytes: 3_000_000 }, actor);
  assert.equal((await historyOf(hub).replay({ channel: "lab" }, { actor })).changed, 3);
  await historyOf(hub).purge({ channel: "lab" }, { actor });
  assert.equal([...Deno.readDirSync(hub.site.paths.spool)].length, 1);
  assert.deepEqual(counterFlaws(hub.store.db.reader), []);
  const [replay] = (await hub.outbox.readerFor("b").read("lab", 0, 1, 1)).messages;
  assert.equal((await collect(replay.large.read())).length, payload.length);
});
