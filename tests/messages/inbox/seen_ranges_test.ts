import assert from "node:assert/strict";
import { encodeContent } from "../../../src/base/message/content.ts";
import { idInSeries, MessageIds } from "../../../src/base/message/message_id.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { consumeAll, deliver, listAll, openBoxes, range } from "../../support/boxes.ts";
import { message, text, utf8 } from "../../support/stores.ts";

const payloads = (claimed) => claimed.map(({ payload }) => text(payload));

Deno.test("lone messages over a year, on three channels, leave one small range for each", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const sent = [];
  for (const day of range(0, 365)) {
    await site.outbox.send("app", [message(utf8(`${day}`), ["lab", "bills", "alarms"][day % 3])]);
    sent.push(...await deliver(site, hub));
    hub.time.ms += DAY_MS;
  }
  assert.equal((await consumeAll(hub)).length, 365);
  const [{ rows, bytes }] = hub.read("SELECT count(*) AS rows, sum(length(newest)) AS bytes FROM inbox_ranges");
  assert.deepEqual([rows, hub.read("SELECT 1 FROM inbox_seen").length], [3, 0]);
  assert(bytes < 300);

  // As from a restored sender, and from one that knows nothing of lanes.
  const writer = hub.inbox.writerFor("site");
  for (const { channel, id, sequence, previous, content } of sent) {
    await writer.accept(channel, undefined, [{ id, sequence, previous, content }, { id, sequence: 0, content }]);
  }
  assert.deepEqual(await consumeAll(hub), []);
});

Deno.test("a message that its lane has passed is new when it is retried, and only once", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const receipts = await site.outbox.send("app", range(0, 60).map((n) => message(utf8(`${n}`), n % 2 ? "a" : "b")));
  await site.outbox.readerFor("hub").settle("a", [{ ...receipts[21], outcome: { kind: "rejected", reason: "no" } }]);
  await deliver(site, hub);
  assert.equal((await consumeAll(hub)).length, 59);
  await site.outbox.retry({}, "test");
  await deliver(site, hub, { settles: false });
  await deliver(site, hub);
  assert.equal((await hub.inbox.find(receipts[21].id))?.sequence, 22);
  assert.deepEqual(payloads(await consumeAll(hub)), ["21"]);
});

Deno.test("every message in a range is found by its id, also once the inbox has been empty", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  for (const round of [0, 1]) {
    await site.outbox.send("app", range(0, 41).map((n) => message(utf8(`${n}`), n % 2 ? "a" : "b")));
    await deliver(site, hub);
    if (round === 0) await consumeAll(hub);
  }
  const [first] = await hub.inbox.claim({ max: 1, waitMs: 0, leaseMs: 1000 });
  await hub.inbox.nack([first.receipt], { deadLetter: true });
  const held = await listAll(hub.inbox);
  assert.equal(held.length, 41);
  for (const one of held) assert.deepEqual(await hub.inbox.find(one.id), one);
});

Deno.test("a copy of a running sender, as from a snapshot, loses no new message to the sequences of the original", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const sent = [];
  for (const n of range(1, 60)) {
    await site.outbox.send("app", [message(utf8(`${n}`))]);
    sent.push(...await deliver(site, hub));
  }
  await consumeAll(hub);
  // One long ago, and one among the newest, of which the receiver has the whole id.
  const ids = new MessageIds(sent[0].id.slice(0, 14));
  const twins = [sent[4], sent[58]].map((one) => ({
    ...one,
    series: undefined,
    id: idInSeries(ids.series(), one.sequence),
  }));
  const writer = hub.inbox.writerFor("site");
  for (const twin of [...twins, ...twins, sent[59]]) await writer.accept("default", undefined, [twin]);
  assert.deepEqual((await consumeAll(hub)).map(({ id }) => id), twins.map(({ id }) => id));
});

Deno.test("a sender whose files are put back repeats nothing, and its new messages arrive under used sequences", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { database } = site.store.paths;
  await site.outbox.send("app", range(1, 30).map((n) => message(utf8(`${n}`))));
  await site.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  await site.outbox.send("app", [message(utf8("later"))]);
  await deliver(site, hub);
  assert.equal((await consumeAll(hub)).length, 31);
  await site.restart(() => Deno.copyFileSync(`${database}.copy`, database));
  await site.outbox.send("app", [message(utf8("after the restore"))]);
  assert.equal((await deliver(site, hub)).length, 31);
  assert.deepEqual(payloads(await consumeAll(hub)), ["after the restore"]);
});

Deno.test("a range goes once it is a week old, released and out of the inbox", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const rangesAfter = async (days: number, heldFrom: number) => {
    hub.time.ms += days * DAY_MS;
    hub.inbox.writerFor("site").release(heldFrom);
    await hub.tidy();
    return hub.read("SELECT 1 FROM inbox_ranges").length;
  };
  await site.outbox.send("app", range(1, 3).map((n) => message(utf8(`${n}`))));
  await deliver(site, hub);
  assert.equal(await rangesAfter(8, 4), 1);
  await consumeAll(hub);
  assert.deepEqual([await rangesAfter(1, 3), await rangesAfter(1, 4)], [1, 0]);
});

Deno.test("a command beside a running node gives out ids of the node's epoch, and otherwise of its own", async () => {
  await using node = await openBoxes();
  const epochOfCommand = async () => {
    await using command = await node.site.open("command");
    return (await command.outbox.send("app", [message(utf8(""))]))[0].id.slice(0, 14);
  };
  await node.store.db.write((tx) => node.outbox.upkeep.recover(tx, []));
  const [own] = await node.outbox.send("app", [message(utf8(""))]);
  assert.equal(await epochOfCommand(), own.id.slice(0, 14));
  await node.outbox.upkeep.flush();
  assert.notEqual(await epochOfCommand(), own.id.slice(0, 14));
});

Deno.test("a sender that never lets go of an old message keeps only a bounded number of ranges", async () => {
  await using hub = await openBoxes();
  const writer = hub.inbox.writerFor("site");
  const content = encodeContent(message(utf8("")).heading, utf8(""));
  // Each from a process of its own.
  const arrivals = range(1, 4100).map((sequence) => ({
    id: new MessageIds().next(sequence),
    sequence,
    previous: 0,
    content,
  }));
  await writer.accept("lab", undefined, arrivals);
  await consumeAll(hub);
  hub.time.ms += 8 * DAY_MS;
  writer.release(1);
  await hub.tidy();
  assert.equal(hub.read("SELECT 1 FROM inbox_ranges").length, 4000);
  await writer.accept("lab", undefined, [arrivals[0], arrivals.at(-1)]);
  assert.deepEqual(await consumeAll(hub), []);
});
