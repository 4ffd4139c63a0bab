import assert from "node:assert/strict";
import { randomBytes } from "../../../src/base/bytes/bytes.ts";
import { parseFilter, parseMetadata } from "../../../src/messages/history/filter_text.ts";
import { discardDamagedValues } from "../../../src/vault/discard.ts";
import { rotateKey } from "../../../src/vault/rotation.ts";
import { openBoxes, range } from "../../support/boxes.ts";
import { found, historyOf, openKeeping, pass, stepsOf, tidy } from "./kept.ts";

/** How many values a search opens, which is what its time depends on. */
async function opensOf({ store: { keys: { cipher } } }, search) {
  let count = 0;
  const open = cipher.open;
  cipher.open = (...args) => (count++, open.apply(cipher, args));
  await search().finally(() => delete cipher.open);
  return count;
}

Deno.test("history: searches", async (t) => {
  await using site = await openKeeping();
  await using hub = await openBoxes();
  const ids = [];
  // Runs and lone messages, a minute for each thousand. The last few are not indexed.
  for (const first of range(0, 20).map((n) => n * 1000)) {
    ids.push(...await pass(site, hub, first, 993), ...await pass(site, hub, first + 993, 7));
    site.time.ms += 60_000;
    await tidy(site);
  }
  ids.push(...await pass(site, hub, 20_000, 10));
  const all = range(0, 20_010).reverse();
  assert(site.read("SELECT 1 FROM history_blocks").length >= 2);

  await t.step("each filter finds exactly its messages, across pages", async () => {
    for (const n of [0, 992, 993, 12_345, 19_999, 20_009]) {
      for (
        const filter of [{ ids: [ids[n]] }, { correlationId: `order-${n}` }, { metadata: { control_id: `MSG${n}` } }]
      ) {
        assert.deepEqual(await found(site, filter), [n]);
      }
    }
    assert.deepEqual(
      await found(site, { type: "odd", metadata: { ward: "ward 1" } }, 777),
      all.filter((n) => n % 6 === 1),
    );
    const minutes = { sinceMs: 1e12 + 3 * 60_000, untilMs: 1e12 + 5 * 60_000, peer: "hub", channel: "lab" };
    assert.deepEqual(await found(site, minutes, 333), range(3000, 2000).reverse());
    const misses = [
      { correlationId: "order-" },
      { metadata: { ward: "MSG7" } },
      { metadata: { constructor: "x" } },
      { ids: [`${ids[5].slice(0, 14)}0000-0000${ids[5].slice(23)}`, "\0"] },
      { box: "inbox" },
      { peer: "other" },
      { allowedChannels: ["other"], type: "odd" },
    ];
    for (const filter of misses) assert.deepEqual(await found(site, filter), [], JSON.stringify(filter));
  });

  await t.step("a look-up opens few of the rows", async () => {
    const [{ rows }] = site.read(
      "SELECT count(*) AS rows FROM history WHERE id > (SELECT max(last_id) FROM history_blocks)",
    );
    assert(site.rows("history").length > 5 * rows);
    assert(await opensOf(site, () => found(site, { correlationId: "order-77" })) < rows + 10);
    assert.equal(await opensOf(site, () => found(site, { ids: [ids[77]] })), 1);
  });

  await t.step("the disk has no heading and no payload", () => {
    const disk = [site.site.paths.database, site.site.paths.wal].map((path) => Deno.readTextFileSync(path)).join();
    assert(disk.includes(ids[20_009]));
    assert.doesNotMatch(disk, /order-\d|MSG\d\d|ward \d|result \d/);
  });

  await t.step("all is found after a rotation of the key, and still by the index", async () => {
    await historyOf(site).replay({ ids: [ids[1]] }, { actor: "test" });
    const before = await stepsOf(site, ids[1]);
    const newKey = randomBytes(32);
    const { damaged } = rotateKey({ ...site, log: site.site.runtime.log }, { newKey, actor: "test", progress() {} });
    assert.equal(damaged, 0);
    await site.restart(() => Deno.writeTextFileSync(site.site.keyFile, newKey.toHex()));
    assert.deepEqual(await stepsOf(site, ids[1]), before);
    const search = async () => assert.deepEqual(await found(site, { metadata: { control_id: "MSG77" } }), [77]);
    assert(await opensOf(site, search) < site.rows("history").length / 4);
  });

  await t.step("damage to the index loses nothing, and a damaged row is listed and can be discarded", async () => {
    site.site.sql(
      "UPDATE history_index SET sealed = x'00'; UPDATE history SET sealed = x'00' WHERE span = 1 AND sequence = 994",
    );
    assert.deepEqual(await found(site, { correlationId: "order-77" }), [77]);
    assert.equal((await historyOf(site).trace(ids[993])).heading, undefined);
    await assert.rejects(historyOf(site).reveal(ids[993], {}, "test"), /damaged/);
    const places = await site.store.db.write((tx) => discardDamagedValues(tx, site.store.keys));
    assert(places.some((place) => place.endsWith(ids[993])));
    assert.deepEqual(await found(site, { correlationId: "order-994" }), [994]);
    await assert.rejects(historyOf(site).trace(ids[993]), /has no message/);
  });
});

Deno.test("history: a filter is read as people write it, and a doubtful one is refused", () => {
  const since = (text) => parseFilter({ since: text }, 10_000_000).sinceMs;
  assert.equal(since("2h"), 2_800_000);
  assert.equal(since("2026-03-01"), Date.UTC(2026, 2, 1));
  assert.equal(since("2026-03-01 08:30"), Date.UTC(2026, 2, 1, 8, 30));
  assert.equal(since("2026-03-01T08:30:00.5+01:00"), Date.UTC(2026, 2, 1, 7, 30, 0, 500));
  for (const text of ["2026", "2026-02-30", "2026-13-01", "01/03/2026", "1M", "yesterday"]) {
    assert.throws(() => since(text), /is not a time/, text);
  }
  assert.throws(() => parseFilter({ channel: "" }, 0), /is empty/);
  assert.throws(() => parseFilter({ from: "a", direction: "sent" }, 0), /one of the two/);
  assert.deepEqual(parseMetadata(["a=b=c", "d="]), { a: "b=c", d: "" });
  assert.throws(() => parseMetadata(["a"]), /KEY=VALUE/);
});
