import assert from "node:assert/strict";
import { checkStore } from "../../../src/operations/check.ts";
import { consumeAll, deliver, listAll, openBoxes, range } from "../../support/boxes.ts";
import { message, text, utf8 } from "../../support/stores.ts";

Deno.test("a backlog of lone messages is folded into runs, and no caller can tell", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  for (const n of range(0, 900)) {
    site.time.ms += n % 7;
    await site.outbox.send("app", [{ ...message(utf8(`${n}`), `c${n % 3}`), ttlMs: n === 400 ? 1e9 : undefined }]);
  }
  const before = await listAll(site.outbox);
  site.time.ms += 1000;
  await site.tidy();
  assert(site.rows("outbox").filter((span) => span > 100).length >= 6);
  assert.deepEqual(await listAll(site.outbox), before);
  assert.deepEqual(site.outbox.upkeep.dueSteps(), []);

  assert.equal(await site.outbox.purge({ ids: [before[30].id] }, "test"), 1);
  const kept = before.toSpliced(30, 1);
  assert.deepEqual(await listAll(site.outbox), kept);
  const [{ counted, held }] = site.read(
    "SELECT sum(bytes) AS counted, (SELECT sum(200 + length(sealed)) FROM outbox) AS held FROM outbox_lanes",
  );
  assert.equal(counted, held);
  assert((await checkStore(site.site.config, site.site.runtime)).ok);

  await deliver(site, hub);
  const brief = ({ id, sequence, createdAt }) => [id, sequence, createdAt];
  assert.deepEqual((await listAll(site.outbox, "acked", 37)).map(brief), kept.map(brief));
  for (const [channel, claimed] of Map.groupBy(await consumeAll(hub), ({ channel }) => channel)) {
    const expected = kept.filter((one) => one.channel === channel).map(({ id, sequence }) => [id, `${sequence - 1}`]);
    assert.deepEqual(claimed.map(({ id, payload }) => [id, text(payload)]), expected);
  }
});

Deno.test("lines that take channels in turn share rows, and their sequences rise in the order of the lines", async () => {
  await using site = await openBoxes();
  const receipts = await site.outbox.send("app", range(0, 500).map((n) => message(utf8(`${n}`), `c${n % 5}`)));
  assert.deepEqual(receipts.map(({ sequence }) => sequence), range(1, 500));
  assert.deepEqual(site.rows("outbox"), [100, 100, 100, 100, 100]);
});

Deno.test("a damaged run's dead letters name all that it took", async () => {
  await using site = await openBoxes();
  await site.outbox.send("app", range(0, 40).map((n) => message(utf8(`${n}`), n % 2 ? "a" : "b")));
  site.site.sql("UPDATE outbox SET sealed = randomblob(length(sealed)) WHERE sequence = 40");
  assert.deepEqual((await site.outbox.readerFor("hub").read("a", 0, 100, 1 << 20)).messages, []);
  const dead = await listAll(site.outbox, "dead_letter");
  assert.deepEqual(dead.map(({ sequence }) => sequence), range(1, 20).map((n) => 2 * n));
  for (const { reason } of dead) assert.match(reason, /took 20 messages .* sequences 2 to 40/);
});
