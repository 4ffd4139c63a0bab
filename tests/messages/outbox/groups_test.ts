import assert from "node:assert/strict";
import { concat, KIB, MIB } from "../../../src/base/bytes/bytes.ts";
import { decodeContent } from "../../../src/base/message/content.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { addressOf } from "../../../src/messages/outbox/addressing.ts";
import { toMany } from "../../../src/messages/outbox/groups/group_send.ts";
import { counterFlaws } from "../../../src/messages/table/lane_counters.ts";
import { normalizePeer } from "../../../src/peers/peer.ts";
import { type Boxes, openBoxes, range } from "../../support/boxes.ts";
import { message } from "../../support/stores.ts";

const names = (count: number) => range(1, count).map((number) => `site-${number}`);
const filled = (size: number, seed = 1) => new Uint8Array(size).map((_, index) => index * seed % 251);
const forGroup = (members: string[], payload: Uint8Array, more = {}) => ({
  ...message(payload),
  ...toMany("wards", () => members),
  ...more,
});
const files = ({ store }: Boxes) => [...Deno.readDirSync(store.paths.spool)].map(({ name }) => name);
const laneBytes = ({ read }: Boxes) => read("SELECT total(bytes) AS bytes FROM outbox_lanes")[0].bytes;

/** Reads and acks all that waits for one peer. */
async function drain({ outbox }: Boxes, peer: string) {
  const reader = outbox.readerFor(peer);
  const got = [];
  for (;;) {
    const { messages } = await reader.read("default", 0, 100, MIB);
    if (messages.length === 0) return got;
    for (const { content, large } of messages) {
      const payload = large ? concat(await Array.fromAsync(large.read())) : decodeContent(content).payload;
      got.push({ payload: payload.toHex(), isLarge: large !== undefined });
    }
    await reader.settle("default", messages.map((each) => ({ ...each, outcome: { kind: "accepted" } })));
  }
}

for (const size of [20 * KIB, MIB, MIB + 1]) {
  Deno.test(`groups: ${size} bytes are stored and counted once, until the last member's message goes`, async () => {
    await using boxes = await openBoxes();
    const payload = filled(size);
    const [{ id, members }] = await boxes.outbox.send("test", [forGroup(names(4), payload)]);
    assert.deepEqual(members.map(({ to }) => to), names(4));
    const isHeldOnce = () => {
      assert.equal(files(boxes).length, 1);
      assert(laneBytes(boxes) > size && laneBytes(boxes) < size + 2 * KIB, `${laneBytes(boxes)} bytes are counted`);
      assert.deepEqual(counterFlaws(boxes.store.db.reader), []);
    };
    isHeldOnce();
    for (const peer of ["site-4", "site-1"]) {
      assert.deepEqual(await drain(boxes, peer), [{ payload: payload.toHex(), isLarge: size > MIB }]);
      isHeldOnce();
    }
    await boxes.restart();
    await boxes.outbox.purge({ ids: [members[2].id] }, "test");
    isHeldOnce();
    const { members: states } = await boxes.outbox.groupSends.state(members[3].id);
    assert.deepEqual(states.map(({ status }) => status), ["acked", "pending", "gone", "acked"]);
    assert.equal((await drain(boxes, "site-2"))[0].payload, payload.toHex());
    assert.deepEqual([files(boxes), laneBytes(boxes)], [[], 0]);
    assert.deepEqual(boxes.outbox.groupSends.latest(5, "wards").map((send) => send.id), [id]);
  });
}

Deno.test("groups: 500 members fit a quota that would not hold ten copies", async () => {
  await using boxes = await openBoxes('max_bytes = "8MB"');
  await boxes.outbox.send("test", [forGroup(names(500), filled(900 * KIB))]);
  assert(boxes.store.db.space.dataBytes() < 2 * MIB);
  assert.equal(await boxes.outbox.purge({ status: "pending" }, "test"), 500);
  assert.deepEqual([files(boxes), laneBytes(boxes)], [[], 0]);
});

Deno.test("groups: a repeat gets the first answer, whatever has become of the group", async () => {
  await using boxes = await openBoxes();
  const send = async (members: () => string[], payload: Uint8Array) =>
    (await boxes.outbox.send("test", [{ ...message(payload), ...toMany("wards", members), idempotencyKey: "k" }]))[0];
  const first = await send(() => names(3), filled(20 * KIB));
  for (const members of [() => ["other"], () => assert.fail("a repeat needs no members")]) {
    assert.deepEqual(await send(members, filled(20 * KIB)), { ...first, repeated: true });
  }
  await assert.rejects(send(() => names(3), filled(20 * KIB, 2)), { code: "idempotency_conflict" });
  assert.deepEqual([boxes.rows("outbox").length, files(boxes).length], [3, 1]);

  // The key and the record stay while any member waits, and go after the last.
  await drain(boxes, "site-1");
  boxes.time.ms += 30 * DAY_MS;
  await boxes.tidy();
  assert.deepEqual(await send(() => [], filled(20 * KIB)), { ...first, repeated: true });
  for (const peer of names(3)) await drain(boxes, peer);
  boxes.time.ms += 30 * DAY_MS;
  await boxes.tidy();
  assert.deepEqual([boxes.read("SELECT * FROM group_sends"), boxes.read("SELECT * FROM idempotency_keys")], [[], []]);
});

Deno.test("groups: a sender's calls keep their order, though a shared payload is written first", async () => {
  await using boxes = await openBoxes();
  const payloads = range(1, 12).map((seed) => filled(seed % 3 === 1 ? 20 * KIB : 10, seed));
  await Promise.all(payloads.map((payload, index) => {
    const one = index % 3 === 2 ? { ...message(payload), peer: "site-2" } : forGroup(names(3), payload);
    return boxes.outbox.send("test", [one]);
  }));
  assert.deepEqual((await drain(boxes, "site-2")).map(({ payload }) => payload), payloads.map((each) => each.toHex()));
});

Deno.test("groups: a lost file makes dead letters, and the lanes go on", async () => {
  await using boxes = await openBoxes();
  await boxes.outbox.send("test", [forGroup(names(2), filled(20 * KIB)), forGroup(names(2), filled(3))]);
  Deno.removeSync(`${boxes.store.paths.spool}/${files(boxes)[0]}`);
  assert.deepEqual(await drain(boxes, "site-1"), [{ payload: filled(3).toHex(), isLarge: false }]);
  const { messages } = await boxes.outbox.list({ status: "dead_letter" }, 10);
  assert.deepEqual(messages.map(({ peer, cause }) => [peer, cause]), [["site-1", "damaged"]]);
});

Deno.test("groups: a channel that drops its oldest drops a shared payload for every member, and no more", async () => {
  await using boxes = await openBoxes();
  await boxes.channels.add("default", { drop_oldest: true, max_bytes: 70 * KIB }, "test");
  const payloads = range(1, 5).map((seed) => filled(20 * KIB, seed));
  for (const payload of payloads) await boxes.outbox.send("test", [forGroup(names(3), payload)]);
  assert.deepEqual(counterFlaws(boxes.store.db.reader), []);
  for (const peer of names(3)) {
    const got = (await drain(boxes, peer)).map(({ payload }) => payload);
    assert.deepEqual(got, payloads.slice(2).map((each) => each.toHex()));
  }
});

Deno.test("groups: a send that cannot reach every member stores nothing", async () => {
  await using boxes = await openBoxes("[limits]\nmax_batch_messages = 5");
  const all = [
    { peer_id: "a", scopes: ["tunnel:connect"], groups: ["wards", "mixed", "Süd"] },
    { peer_id: "b", scopes: ["tunnel:connect"], groups: ["mixed"], resources: ["channel:lab"] },
    { peer_id: "program", scopes: ["admin"], groups: ["programs", "Süd"] },
  ].map(normalizePeer);
  const peers = { list: () => all, find: () => undefined };
  const to = (toGroup: string) => ({ ...message(filled(1)), ...addressOf("hub", peers, { toGroup }, "default") });
  const refuses = (batch, pattern: RegExp) => assert.rejects(boxes.outbox.send("test", batch), pattern);
  await refuses([to("wards"), to("ward")], /No agent is in the group "ward". Did you mean wards\?/);
  await refuses([to("programs")], /No agent is in the group "programs"/);
  await refuses([to("mixed")], /Agent b may not use channel "default"/);
  await refuses([forGroup(names(3), filled(1)), forGroup(names(3), filled(1))], /each member of a group counts/);
  assert.throws(() => addressOf("hub", peers, { to: "a", toGroup: "wards" }, "default"), /not both/);
  assert.throws(() => addressOf("agent", peers, { toGroup: "wards" }, "default"), /for a hub only/);
  assert.deepEqual(boxes.rows("outbox"), []);
  const [{ members }] = await boxes.outbox.send("test", [to("Süd".normalize("NFD"))]);
  assert.deepEqual(members.map(({ to }) => to), ["a"]);
});
