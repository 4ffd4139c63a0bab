import assert from "node:assert/strict";
import { copyFlaws } from "../../../../src/messages/inbox/copies/copy_repair.ts";
import { listAll, range } from "../../../support/boxes.ts";
import { LEASE_MS, numbers, openLab, receipts } from "./support.ts";

const TWO = { consumers: ["ehr", "archive"] };

Deno.test("each consumer gets every message in order, and the message leaves with its last copy", async () => {
  await using lab = await openLab(TWO);
  const { hub } = lab;
  const events = [];
  hub.inbox.observe({
    changed: (_tx, { change, consumer, isLast, messages }) =>
      events.push(`${change.kind} ${consumer} ${messages().length} ${isLast}`),
  });
  await lab.send(range(1, 20));
  const stuck = await lab.claim("archive", 5);
  assert.deepEqual(await lab.claim("archive"), []);
  assert.deepEqual(await lab.claim(), []);
  assert.deepEqual(await lab.drain("ehr"), range(1, 20));
  assert.deepEqual(hub.rows("inbox"), [20]);
  assert.deepEqual((await hub.inbox.lanes()).map(({ consumer, counts }) => [consumer, counts]), [
    ["archive", { ready: 15, leased: 5, dead_letter: 0 }],
    ["ehr", { ready: 0, leased: 0, dead_letter: 0 }],
  ]);
  assert.equal(await hub.inbox.ack(receipts(stuck), ["other"]), 0);
  assert.equal(await hub.inbox.ack(receipts(stuck)), 5);
  assert.equal(await hub.inbox.ack(receipts(stuck)), 0);
  assert.deepEqual(await lab.drain("archive"), range(6, 15));
  assert.deepEqual([hub.rows("inbox"), hub.rows("inbox_copies")], [[], []]);
  assert.deepEqual(events, ["consumed ehr 20 false", "consumed archive 5 true", "consumed archive 15 true"]);
});

Deno.test("a name that is not a consumer is refused, with those that are", async () => {
  await using lab = await openLab(TWO);
  await assert.rejects(lab.claim("erh"), /Channel lab has no consumer "erh"\. Use one of: ehr, archive/);
  const elsewhere = { max: 1, waitMs: 0, leaseMs: 1, consumer: "ehr", channels: ["other"] };
  await assert.rejects(lab.hub.inbox.claim(elsewhere), /Channel other has no consumer "ehr"/);
});

Deno.test("attempts and dead letters are each consumer's own, and so are a retry and a purge", async () => {
  await using lab = await openLab(TWO, "[inbox]\nmax_attempts = 2");
  const { inbox } = lab.hub;
  await lab.send([1, 2]);
  await lab.claim("ehr");
  lab.hub.time.ms += LEASE_MS;
  const [again] = await lab.claim("ehr");
  assert.equal(again.attempt, 2);
  await inbox.nack([again.receipt], { reason: "no such patient" });
  assert.deepEqual(await lab.held(), ["1 ehr dead_letter", "1 archive ready", "2 ehr ready", "2 archive ready"]);
  const dead = await inbox.find(again.id);
  assert.deepEqual([dead.consumer, dead.cause, dead.reason, dead.copies], [
    "ehr",
    "attempts",
    "Gave up after 2 attempts: no such patient",
    { archive: "ready", ehr: "dead_letter" },
  ]);
  assert.equal((await inbox.find(again.id, undefined, "archive")).attempts, 0);
  assert.equal(await inbox.retry({ consumer: "archive" }, "test"), 0);
  assert.equal(await inbox.retry({}, "test"), 1);
  const retried = await lab.claim("ehr");
  assert.deepEqual(retried.map(({ attempt }) => attempt), [1, 1]);
  await inbox.nack(receipts(retried), { deadLetter: true });
  assert.equal(await inbox.purge({ ids: [again.id] }, "test"), 1, "an id alone means the dead copy");
  assert.deepEqual(await lab.drain("archive"), [1, 2]);
  assert.deepEqual(await lab.held(), ["2 ehr dead_letter"]);
});

Deno.test("a consumer's poison message is found among many, and dies alone", async () => {
  await using lab = await openLab(TWO);
  await lab.send(range(1, 300));
  const consumed = [];
  for (let claims = 0; consumed.length < 299; claims++) {
    assert(claims < 40);
    const claimed = await lab.claim("ehr");
    if (numbers(claimed).includes(100)) lab.hub.time.ms += LEASE_MS;
    else if (await lab.hub.inbox.ack(receipts(claimed))) consumed.push(...numbers(claimed));
  }
  assert.deepEqual(consumed, range(1, 300).filter((n) => n !== 100));
  assert.deepEqual(await lab.held("dead_letter"), ["100 ehr dead_letter"]);
});

Deno.test("an added consumer gets what still waits, and a removed one leaves dead letters", async () => {
  await using lab = await openLab(TWO);
  const { inbox } = lab.hub;
  await lab.send(range(1, 10));
  await lab.drain("ehr");
  await inbox.ack(receipts(await lab.claim("archive", 4)));
  await lab.change({ consumers: ["ehr", "billing"] });
  await lab.send([11]);
  assert.deepEqual(await lab.drain("billing"), range(5, 7));
  await assert.rejects(lab.claim("archive"), /no consumer "archive"/);
  const dead = await listAll(inbox, "dead_letter");
  assert.deepEqual(
    dead.map(({ consumer, cause }) => [consumer, cause]),
    Array(6).fill(["archive", "consumer_removed"]),
  );
  assert.equal(await inbox.retry({}, "test"), 0);
  await assert.rejects(inbox.retry({ consumer: "archive" }, "test"), /no longer has the consumer archive/);

  await lab.change({ consumers: ["ehr", "archive"] });
  assert.equal(await inbox.retry({ consumer: "archive" }, "test"), 6);
  assert.deepEqual(await lab.drain("archive"), range(5, 7));
  assert.deepEqual(await lab.drain("ehr"), [11]);
  assert.deepEqual(lab.hub.read("SELECT consumer FROM inbox_queues").map((row) => row.consumer).sort(), [
    "archive",
    "ehr",
  ]);
});

Deno.test("the first consumers take over what waits, and without consumers it is an ordinary lane again", async () => {
  await using lab = await openLab({});
  const { hub } = lab;
  await lab.send(range(1, 10));
  const [first, second] = await lab.claim(undefined, 2);
  await hub.inbox.nack([first.receipt], { deadLetter: true });
  await lab.change(TWO);
  assert.equal(await hub.inbox.ack([second.receipt]), 0, "an earlier receipt takes no copy");
  assert.deepEqual(await lab.drain("ehr"), range(2, 9));
  assert.deepEqual(await lab.held("dead_letter"), ["1 - dead_letter"]);
  await hub.inbox.retry({}, "test");
  assert.deepEqual(await lab.drain("ehr"), [1]);
  await hub.inbox.ack(receipts(await lab.claim("archive", 3)));

  await hub.channels.remove("lab", "test");
  assert.deepEqual(await lab.drain(), range(4, 7));
  assert.deepEqual(
    hub.read("SELECT copied, (SELECT count(*) FROM inbox_queues) AS queues FROM inbox_lanes").map(Object.values),
    [[0, 0]],
  );
});

Deno.test("a message expires for every consumer but one that has it leased", async () => {
  await using lab = await openLab(TWO);
  const { hub } = lab;
  const expire = () => hub.store.db.write((tx) => hub.inbox.upkeep.expire(tx));
  await lab.send([1], { ttlMs: 500 });
  await lab.send([2]);
  const claimed = await lab.claim("ehr", 1);
  hub.time.ms += 600;
  assert.equal(await expire(), false);
  assert.deepEqual(await lab.held("dead_letter"), ["1 archive dead_letter"]);
  await hub.inbox.nack(receipts(claimed), { retryAfterMs: 0 });
  assert.deepEqual(await lab.drain("ehr"), [2]);
  assert.equal(hub.inbox.upkeep.nextExpiryTick(), undefined);
  await hub.inbox.retry({ consumer: "archive" }, "test");
  assert.deepEqual(await lab.drain("archive"), [1, 2]);
  assert.deepEqual(await lab.held(), ["1 ehr dead_letter"]);
});

Deno.test("a restart ends the leases, and keeps their receipts good", async () => {
  await using lab = await openLab(TWO);
  const { hub } = lab;
  await lab.send([1, 2]);
  const ehr = await lab.claim("ehr");
  await lab.claim("archive");
  await hub.restart();
  await hub.store.db.write((tx) => hub.inbox.upkeep.recover(tx, []));
  assert.equal(await hub.inbox.ack(receipts(ehr)), 2);
  assert.deepEqual((await lab.claim("archive")).map(({ attempt }) => attempt), [1, 1]);
  assert.deepEqual(copyFlaws(hub.store.db.reader), []);
});

for (const [how, batch, size, count] of [["lone", 1, 10, 300], ["batched", 500, 10, 5000]] as const) {
  Deno.test(`three consumers take at most 1.2 times the pages of none: ${how} messages of ${size} bytes`, async () => {
    const growth = [];
    for (const consumers of [[], ["a", "b", "c"]]) {
      await using lab = await openLab({ consumers });
      const used = () => lab.hub.store.db.space.dataBytes();
      const before = used();
      for (let sent = 0; sent < count; sent += batch) await lab.send(Array(batch).fill("x".repeat(size)));
      growth.push(used() - before);
    }
    assert(growth[0] > count * size && growth[1] <= 1.2 * growth[0], `${growth}`);
  });
}
