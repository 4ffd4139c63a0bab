import assert from "node:assert/strict";
import { encodeContent } from "../../src/base/message/content.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { forgottenEarlySince } from "../../src/messages/forgotten_early.ts";
import { releasePeer } from "../../src/messages/removed_peers.ts";
import { roomUse } from "../../src/messages/room_use.ts";
import { consumeAll, deliver, listAll, openBoxes, range } from "../support/boxes.ts";
import { bytesUnder } from "../support/files.ts";
import { message, utf8 } from "../support/stores.ts";

const letter = (bytes: number, channel = "default", peer = "hub") => ({
  ...message(new Uint8Array(bytes), channel),
  peer,
});
const arrival = (id: string, bytes: number) => ({
  id,
  sequence: 1,
  content: encodeContent(letter(0).heading, new Uint8Array(bytes)),
});
const digestOf = (size: number) => ({ size, sha256: new Uint8Array(32) });
const codeOf = (sending: Promise<unknown>) => sending.then(() => "stored", (error) => error.code);

/** Adds ever smaller pieces, until not even the smallest is taken. */
async function fill(add: (bytes: number, serial: number) => Promise<boolean>) {
  let serial = 0;
  for (const bytes of [100_000, 10_000, 1000, 10]) while (await add(bytes, serial++)) assert(serial < 5000);
}

Deno.test("no lane and no peer can take the last of the room", async () => {
  await using hub = await openBoxes('max_bytes = "8MiB"');
  const takes = async (peer: string, channel: string, id: string, bytes: number) =>
    (await hub.inbox.writerFor(peer).accept(channel, undefined, [arrival(id, bytes)]))[0].kind === "accepted";
  await fill((bytes, serial) => takes("noisy", "debug", `d${serial}`, bytes));
  await fill(async (bytes) => await codeOf(hub.outbox.send("app", [letter(bytes, "files", "offline")])) === "stored");
  assert(await takes("noisy", "alarms", "a1", 500));
  await fill((bytes, serial) => takes("noisy", `channel${serial}`, `c${serial}`, bytes + 1000));

  for (const n of range(0, 20)) {
    assert(await takes("quiet", "alarms", `a${n}`, 500));
    assert.equal(await codeOf(hub.outbox.send("app", [letter(500, "orders", "quiet")])), "stored");
  }
  const { by_kind, largest_lanes: [largest] } = roomUse(hub.store.db);
  assert.deepEqual([largest.box, largest.peer, largest.channel], ["inbox", "noisy", "debug"]);
  assert(by_kind.inbox > 4e6 && hub.store.db.space.dataBytes() < 8 << 20);
});

Deno.test("a channel's max_bytes holds in both boxes, and touches no other channel", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  await site.channels.add("debug", { max_bytes: 50_000 }, "test");
  await hub.channels.add("debug", { max_bytes: 25_000 }, "test");
  const codes = [];
  for (const bytes of [60_000, 30_000, 10_000, 10_000]) {
    codes.push(await codeOf(site.outbox.send("app", [letter(bytes, "debug")])));
  }
  assert.deepEqual(codes, ["too_large", "stored", "stored", "store_full"]);
  await site.outbox.send("app", [letter(90_000)]);

  await deliver(site, hub);
  const [dead] = await listAll(site.outbox, "dead_letter");
  assert.match(dead.reason, /can never fit channel debug/);
  const writer = hub.inbox.writerFor("site");
  const verdicts = await writer.accept("debug", undefined, ["a", "b", "c"].map((id) => arrival(id, 10_000)));
  assert.deepEqual(verdicts.map(({ kind }) => kind), ["accepted", "busy", "busy"]);
  assert.match(verdicts[2].reason, /max_bytes of its channel debug/);
});

Deno.test("what could not fit an empty store is refused for good, and what could is told to wait", async () => {
  await using hub = await openBoxes('max_bytes = "8MiB"');
  const writer = hub.inbox.writerFor("site");
  const never = await writer.begin("scans", arrival("a", 0), digestOf(9e6));
  assert.equal(never.kind, "rejected");
  assert.match(never.reason, /never fit: storage.max_bytes is 8 MiB/);
  await assert.rejects(hub.outbox.send("app", [letter(9e6)]), { code: "store_full", message: /can never fit/ });

  await hub.outbox.send("app", [letter(4e6)]);
  assert.equal((await writer.begin("scans", arrival("b", 0), digestOf(5e6))).kind, "busy");
  assert.equal(await codeOf(hub.outbox.send("app", [letter(4e6)])), "store_full");
});

Deno.test("drops are audited in sum, so a dropping channel never fills the store with their record", async () => {
  await using site = await openBoxes('max_bytes = "1MiB"');
  await using hub = await openBoxes();
  await site.channels.add("readings", { drop_oldest: true }, "test");
  for (const _ of range(0, 200)) await site.outbox.send("app", [letter(20_000, "readings")]);
  await deliver(site, hub);
  site.time.ms += 1000;
  await site.tidy();
  const entries = site.read("SELECT before FROM audit_log WHERE action = 'outbox.drop_oldest'");
  const [{ dropped }] = await site.outbox.lanes();
  assert.equal(entries.length, 2);
  assert.equal(entries.reduce((sum, { before }) => sum + JSON.parse(before).count, 0), dropped);
  assert.equal(dropped + (await consumeAll(hub)).length, 200);
});

Deno.test("idempotency keys and listed ids give way to messages, the oldest first, and that is counted", async () => {
  await using site = await openBoxes('max_bytes = "1MiB"');
  await using hub = await openBoxes('max_bytes = "1MiB"');
  const keyed = (n: number) => ({ ...message(utf8(`${n}`)), idempotencyKey: `key ${n}` });
  const foreign = hub.inbox.writerFor("other");
  for (const round of range(0, 60)) {
    site.time.ms = hub.time.ms += 1000;
    await site.outbox.send("app", range(200 * round, 200).map(keyed));
    await deliver(site, hub);
    await consumeAll(hub);
    const arrivals = range(200 * round, 200).map((n) => arrival(`${n}`.padStart(36, "m"), 1));
    assert((await foreign.accept("c", undefined, arrivals)).every(({ kind }) => kind === "accepted"));
    assert.equal((await consumeAll(hub)).length, 200);
    await Promise.all([site.tidy(), hub.tidy()]);
  }
  assert((await site.outbox.send("app", range(11_900, 100).map(keyed))).every(({ repeated }) => repeated));
  await foreign.accept("c", undefined, [arrival("11900".padStart(36, "m"), 1)]);
  assert.deepEqual(await consumeAll(hub), []);
  assert.deepEqual([site, hub].map(({ store }) => forgottenEarlySince(store.db.reader, 0).map(({ what }) => what)), [
    ["idempotency_keys"],
    ["ids"],
  ]);
});

Deno.test("nothing is kept for a transfer that its sender has given up, or for a peer that is gone", async () => {
  await using hub = await openBoxes();
  const id = "11111111-2222-8333-8444-000000000007";
  const beginFrom = async (peer: string) => {
    const transfer = await hub.inbox.writerFor(peer).begin("scans", { ...arrival(id, 0), sequence: 7 }, digestOf(5e6));
    await transfer.write(new Uint8Array(200_000));
    await transfer.suspend();
  };
  await beginFrom("site");
  for (const [heldFrom, isKept] of [[7, true], [8, false]]) {
    hub.inbox.writerFor("site").release(heldFrom);
    await hub.tidy();
    assert.equal(bytesUnder(hub.store.paths.spool) > 0, isKept);
  }

  await beginFrom("gone");
  await hub.inbox.writerFor("gone").accept("lab", undefined, [arrival("m", 1)]);
  await hub.outbox.send("app", [...range(0, 600).map(() => letter(1, "orders", "gone")), letter(1, "orders", "site")]);
  assert.equal(await releasePeer(hub, "gone"), 600);
  assert.equal(hub.store.db.space.usage().spoolBytes, 0);
  assert.deepEqual([...new Set((await listAll(hub.outbox, "dead_letter")).map(({ cause }) => cause))], [
    "peer_removed",
  ]);
  assert.equal((await listAll(hub.outbox, "pending")).length, 1);
  assert.equal((await consumeAll(hub)).length, 1);
  hub.time.ms += 8 * DAY_MS;
  await releasePeer(hub, "gone");
  await hub.tidy();
  assert.deepEqual([hub.read("SELECT 1 FROM inbox_seen"), hub.read("SELECT 1 FROM inbox_lanes")], [[], []]);
});
