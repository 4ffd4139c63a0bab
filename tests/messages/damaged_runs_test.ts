import assert from "node:assert/strict";
import { checkLocked, failedChecks, repairByHand } from "../../src/operations/repair/repair.ts";
import { type Boxes, consumeAll, deliver, openBoxes, range } from "../support/boxes.ts";
import { message, text, utf8 } from "../support/stores.ts";

/** Two channels take turns, so that each has one run that skips sequences. */
function sendRuns({ outbox }: Boxes, count: number) {
  return outbox.send("app", range(1, count).map((n) => message(utf8(`${n}`), n % 2 ? "odd" : "even")));
}

for (
  const [damage, check] of [
    ["UPDATE outbox SET first_sequence = first_sequence + 4 WHERE sequence = 80", "rows"],
    ["UPDATE outbox SET first_sequence = NULL WHERE sequence = 80", "rows"],
    ["UPDATE outbox SET previous = -128 WHERE sequence = 80", "rows"],
    ["UPDATE outbox_lanes SET bytes = bytes + 16384", "counters"],
  ]
) {
  Deno.test(`a check finds this damage, and a repair loses nothing: ${damage}`, async () => {
    await using site = await openBoxes();
    await using hub = await openBoxes();
    const { config, runtime } = site.site;
    await sendRuns(site, 40);
    await sendRuns(site, 40);
    assert.deepEqual(failedChecks(await checkLocked(config, runtime)), []);
    site.site.sql(damage);
    const { repaired, report } = await repairByHand(config, runtime, "test", false);
    assert.deepEqual([repaired, failedChecks(report)], [[check], []]);
    await deliver(site, hub);
    const got = (await consumeAll(hub)).map(({ payload }) => Number(text(payload))).sort((a, b) => a - b);
    assert.deepEqual(got, range(1, 40).flatMap((n) => [n, n]));
    assert.deepEqual(site.rows("outbox"), []);
  });
}

Deno.test("a repair names every sequence of a lost run in the inbox", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  await sendRuns(site, 40);
  await deliver(site, hub);
  await hub.store.close();
  hub.site.sql("UPDATE inbox SET sealed = randomblob(length(sealed)) WHERE sequence = 40");
  const { rebuild } = await repairByHand(hub.site.config, hub.site.runtime, "test", false);
  assert.deepEqual(rebuild.gone, [{ box: "inbox", peer: "site", channel: "even", count: 20, sequences: [[2, 40]] }]);
});
