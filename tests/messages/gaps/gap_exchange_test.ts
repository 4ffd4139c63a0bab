import assert from "node:assert/strict";
import { clearGaps, openGaps } from "../../../src/messages/gaps/gap_list.ts";
import { type Boxes, deliver, openBoxes, range } from "../../support/boxes.ts";
import { message, utf8 } from "../../support/stores.ts";

/** What the two ends do when a stream opens. */
async function meet(site: Boxes, hub: Boxes, name = "site") {
  const [ofSite, ofHub] = [site.inbox.writerFor("hub").gaps, hub.inbox.writerFor(name).gaps];
  await ofSite.compare(await ofHub.report());
  if (await ofHub.compare(await ofSite.report())) await ofSite.compare(await ofHub.report());
}

const gapsOf = ({ store }: Boxes) =>
  openGaps(store.db.reader).map((gap) => [gap.box, gap.channel, gap.first_sequence, gap.last_sequence]);

async function send(site: Boxes, hub: Boxes, channel: string, count: number) {
  await site.outbox.send("app", range(0, count).map((n) => message(utf8(`${n}`), channel)));
  await deliver(site, hub);
}

Deno.test("both ends show what a restored receiver lacks, until each clears it", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { database } = hub.store.paths;
  await meet(site, hub);
  await send(site, hub, "whole", 5);
  await send(site, hub, "lab", 15);
  await hub.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  await send(site, hub, "lab", 30);
  await send(site, hub, "new", 2);
  await meet(site, hub);
  assert.deepEqual([gapsOf(site), gapsOf(hub)], [[], []]);

  await hub.restart(() => Deno.copyFileSync(`${database}.copy`, database));
  // A new message may get there before the report does.
  const report = await site.inbox.writerFor("hub").gaps.report();
  await send(site, hub, "lab", 1);
  assert(await hub.inbox.writerFor("site").gaps.compare(report));
  await meet(site, hub);
  assert.deepEqual(gapsOf(hub), [["inbox", "lab", 21, 50], ["inbox", "new", 1, 52]]);
  assert.deepEqual(gapsOf(site), [["outbox", "lab", 21, 50], ["outbox", "new", 1, 52]]);

  await hub.store.db.write((tx) => clearGaps(tx, hub.audit, {}, "test"));
  await site.store.db.write((tx) => clearGaps(tx, site.audit, { channel: "new" }, "test"));
  await meet(site, hub);
  assert.deepEqual([gapsOf(hub), gapsOf(site)], [[], [["outbox", "lab", 21, 50]]]);
});

Deno.test("an old dead letter that is retried and delivered hides no later gap", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { database } = hub.store.paths;
  await meet(site, hub);
  const [old] = await site.outbox.send("app", [message(utf8("old"), "lab")]);
  await site.outbox.readerFor("hub").settle("lab", [{ ...old, outcome: { kind: "rejected", reason: "Not yet." } }]);
  await send(site, hub, "lab", 2);
  await hub.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  await send(site, hub, "lab", 3);
  await site.outbox.retry({ ids: [old.id] }, "test");
  await deliver(site, hub);

  await hub.restart(() => Deno.copyFileSync(`${database}.copy`, database));
  await meet(site, hub);
  assert.deepEqual(gapsOf(site), [["outbox", "lab", 4, 6]]);
});

Deno.test("a gap shows even if the sender has never had the receiver's report", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { database } = hub.store.paths;
  await hub.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  await send(site, hub, "lab", 2);
  await hub.restart(() => Deno.copyFileSync(`${database}.copy`, database));
  await hub.inbox.writerFor("site").gaps.compare(await site.inbox.writerFor("hub").gaps.report());
  assert.deepEqual(gapsOf(hub), [["inbox", "lab", 1, 2]]);
});

Deno.test("another hub, or another name on the same one, has no gap", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  await using other = await openBoxes();
  await meet(site, hub);
  await send(site, hub, "lab", 3);
  for (const [to, name] of [[hub, "renamed"], [hub, "renamed"], [other, "site"]]) await meet(site, to, name);
  assert.deepEqual([site, hub, other].map(gapsOf), [[], [], []]);
});

Deno.test("of what nodes tell each other, only lost outcomes are a gap", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { database } = hub.store.paths;
  await meet(site, hub);
  await hub.restart(() => Deno.copyFileSync(database, `${database}.copy`));
  for (const name of ["outcomes", "answers", "replies", "upgrades", "gaps"]) {
    await site.own.send({ peer: "hub", channel: `stowline.${name}`, payload: utf8("{}") });
  }
  await deliver(site, hub);
  await hub.restart(() => Deno.copyFileSync(`${database}.copy`, database));
  await meet(site, hub);
  assert.deepEqual(gapsOf(hub), [["inbox", "stowline.outcomes", 1, 1]]);
  assert.deepEqual(gapsOf(site), [["outbox", "stowline.outcomes", 1, 1]]);
});
