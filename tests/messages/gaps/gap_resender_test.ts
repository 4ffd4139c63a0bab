import assert from "node:assert/strict";
import { narrowGap, parseFilling } from "../../../src/messages/gaps/gap_filling.ts";
import { openGaps } from "../../../src/messages/gaps/gap_list.ts";
import { GapResender } from "../../../src/messages/gaps/gap_resender.ts";
import { requestMarks } from "../../../src/messages/requests/request.ts";
import { counterFlaws } from "../../../src/messages/table/lane_counters.ts";
import { consumeAll, deliver, openBoxes, range } from "../../support/boxes.ts";
import { historyOf, HOUR_MS, openKeeping, order, pass, stepsOf, tidy } from "../history/kept.ts";

/** The reports of a new stream. Returns the hub's end of it. */
async function connect(site, hub) {
  const [ofSite, ofHub] = [site.inbox.writerFor("hub"), hub.inbox.writerFor("site")];
  await ofSite.gaps.compare(await ofHub.gaps.report(), true);
  await ofHub.gaps.compare(await ofSite.gaps.report(), true);
  await ofSite.gaps.compare(await ofHub.gaps.report(), true);
  return ofHub;
}

/** Copies the hub's store. Returns the way to put that copy back. */
async function backUp(hub) {
  const { database } = hub.site.paths;
  await hub.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  return () => hub.restart(() => Deno.copyFileSync(`${database}.copy`, database));
}

async function resend(site) {
  for (const step of new GapResender(site).dueSteps()) while (await site.store.db.write(step));
}

/** Lets the site send all that it can, and the hub hear of that. Returns the orders that the hub's consumer gets. */
async function heal(site, hub) {
  do await resend(site); while ((await deliver(site, hub)).some(({ channel }) => channel === "lab"));
  const request = { max: 9, waitMs: 0, leaseMs: 1000, channels: ["stowline.gaps"], isOwn: true };
  for (const { payload, receipt } of await hub.inbox.claim(request)) {
    await hub.store.db.write((tx) =>
      narrowGap(tx, hub.audit, { box: "inbox", peer: "site" }, parseFilling(payload), 0)
    );
    await hub.inbox.ack([receipt]);
  }
  assert.deepEqual(counterFlaws(site.store.db.reader), []);
  return (await consumeAll(hub)).map(({ heading }) => Number(heading.correlationId.slice("order-".length)));
}

const gapsOf = (boxes) => openGaps(boxes.store.db.reader).map((gap) => [gap.first_sequence, gap.last_sequence]);

async function openPair() {
  const [site, hub] = [await openKeeping(), await openBoxes()];
  await site.inbox.writerFor("hub").features.note(["stowline.gaps"]);
  await connect(site, hub);
  return [site, hub];
}

Deno.test("gaps: a sender that keeps the channel fills them, once and in order, after every restore", async () => {
  const pair = await openPair();
  await using site = pair[0];
  await using hub = pair[1];
  await pass(site, hub, 1, 50);
  // The backup falls inside a run, and the gap spans a restart of the site.
  await site.outbox.send("test", range(51, 100).map((n) => order(n)));
  const { messages } = await site.outbox.readerFor("hub").read("lab", 0, 100, 1 << 20);
  await hub.inbox.writerFor("site").accept("lab", undefined, messages.slice(0, 10));
  await consumeAll(hub);
  const restore = await backUp(hub);
  await pass(site, hub, 151, 3);
  await site.restart();
  const ids = await pass(site, hub, 154, 5000);

  for (const last of [5154, 5155]) {
    await restore();
    await site.outbox.send("test", [order(last)]);
    const writer = await connect(site, hub);
    const [newer] = (await site.outbox.readerFor("hub").read("lab", 0, 1, 1000)).messages;
    assert.equal((await writer.accept("lab", undefined, [newer]))[0].kind, "busy");
    assert.deepEqual(await heal(site, hub), range(61, last - 60));
    await connect(site, hub);
    assert.deepEqual([gapsOf(site), gapsOf(hub), await heal(site, hub)], [[], [], []]);
  }
  assert.deepEqual(await stepsOf(site, ids[0]), [
    "accepted",
    "acknowledged",
    "resent",
    "acknowledged",
    "resent",
    "acknowledged",
  ]);
  assert.deepEqual(site.read("SELECT * FROM gap_resends"), []);
});

Deno.test("gaps: what the history lacks or has purged stays a gap, and what was rejected is not sent", async () => {
  const pair = await openPair();
  await using site = pair[0];
  await using hub = pair[1];
  await pass(site, hub, 1, 10);
  const restore = await backUp(hub);
  await pass(site, hub, 11, 10);
  site.time.ms += HOUR_MS;
  await tidy(site);
  const receipts = await site.outbox.send("test", range(21, 10).map((n) => order(n)));
  const verdictOn = ({ sequence }) => sequence === 25 ? { kind: "rejected", reason: "no" } : { kind: "accepted" };
  await site.outbox.readerFor("hub").settle(
    "lab",
    receipts.map((receipt) => ({ ...receipt, outcome: verdictOn(receipt) })),
  );
  await historyOf(site).purge({ correlationId: "order-23" }, { actor: "test" });

  await restore();
  await connect(site, hub);
  assert.deepEqual(gapsOf(site), [[11, 30]]);
  assert.deepEqual(await heal(site, hub), [21, 22, 24, 26, 27, 28, 29, 30]);
  await connect(site, hub);
  assert.deepEqual([gapsOf(site), gapsOf(hub)], [[[11, 23]], [[11, 23]]]);
  assert.deepEqual(new GapResender(site).dueSteps(), []);
});

for (const [kind, marks, left] of [["request", requestMarks("token", 1000), []], ["message", undefined, [[2, 3]]]]) {
  Deno.test(`gaps: an expired ${kind} is not sent again, and leaves ${left.length} gaps`, async () => {
    const pair = await openPair();
    await using site = pair[0];
    await using hub = pair[1];
    await pass(site, hub, 1, 1);
    const restore = await backUp(hub);
    await pass(site, hub, 2, 1);
    await pass(site, hub, 3, 1, { ttlMs: 1000, heading: { ...order(3).heading, marks } });
    site.time.ms += 1000;
    await restore();
    await connect(site, hub);
    assert.deepEqual(await heal(site, hub), [2]);
    assert.deepEqual([gapsOf(site), gapsOf(hub)], [left, left]);
  });
}

Deno.test("gaps: a receiver that is restored again in the middle of a filling still gets all", async () => {
  const pair = await openPair();
  await using site = pair[0];
  await using hub = pair[1];
  const restore = await backUp(hub);
  await pass(site, hub, 1, 20);
  await restore();
  await connect(site, hub);
  await resend(site);
  const reader = site.outbox.readerFor("hub");
  const some = (await reader.read("lab", 0, 100, 1 << 20)).messages.slice(0, 12);
  const verdicts = await hub.inbox.writerFor("site").accept("lab", undefined, some);
  await reader.settle("lab", some.map((message, index) => ({ ...message, outcome: verdicts[index] })));
  await connect(site, hub);
  assert.deepEqual(gapsOf(hub), [[1, 20]], "a new stream alone finds nothing new");

  await restore();
  await connect(site, hub);
  assert.deepEqual(await heal(site, hub), range(1, 20));
  assert.deepEqual([gapsOf(site), gapsOf(hub)], [[], []]);
});

Deno.test("gaps: a message that came after newer ones is found by its id", async () => {
  const pair = await openPair();
  await using site = pair[0];
  await using hub = pair[1];
  await site.outbox.send("test", [order(1)]);
  await deliver(site, hub);
  const restore = await backUp(hub);
  const ids = await pass(site, hub, 2, 2);
  await restore();
  await connect(site, hub);
  await site.outbox.send("test", [order(4)]);
  await deliver(site, hub);
  await resend(site);
  await deliver(site, hub);
  for (const id of ids) assert.equal((await hub.inbox.find(id, "site"))?.id, id);
});
