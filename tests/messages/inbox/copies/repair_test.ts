import assert from "node:assert/strict";
import { correctCounters, counterFlaws } from "../../../../src/messages/table/lane_counters.ts";
import { sql } from "../../../../src/store/sql.ts";
import { openLab } from "./support.ts";

const EHR = "(SELECT id FROM inbox_queues WHERE consumer = 'ehr')";
// Before the damage, the archive has had the first of three messages.
const CASES = [
  ["one consumer's copies", `DELETE FROM inbox_copies WHERE queue = ${EHR}`, [1, 2, 3], [1, 2, 3]],
  ["a consumer", `DELETE FROM inbox_queues WHERE id = ${EHR}`, [1, 2, 3], [1, 2, 3]],
  ["a message", "DELETE FROM inbox WHERE position = 2", [1, 3], [3]],
  ["a counter", "UPDATE inbox_queues SET waiting = 0", [1, 2, 3], [2, 3]],
  ["the lane's mark", "UPDATE inbox_lanes SET copied = 0", [1, 2, 3], [2, 3]],
  ["where a row starts", `UPDATE inbox_copies SET first_position = 70 WHERE queue = ${EHR}`, [1, 2, 3], [1, 2, 3]],
  ["how many a row holds", `UPDATE inbox_copies SET span = 1 WHERE queue = ${EHR}`, [1, 2, 3], [1, 2, 3]],
] as const;

for (const [lost, damage, ehr, archive] of CASES) {
  Deno.test(`a check finds that damage took ${lost}, and after a repair no consumer misses a message`, async () => {
    await using lab = await openLab({ consumers: ["ehr", "archive"] });
    const { inbox, store: { db } } = lab.hub;
    await lab.send([1, 2, 3]);
    await inbox.ack([(await lab.claim("archive", 1))[0].receipt]);
    assert.deepEqual(counterFlaws(db.reader), []);
    await db.write((tx) => tx.run(sql(damage, [])));
    assert.match(counterFlaws(db.reader).join(), /site\/lab/);
    await db.write(correctCounters);
    assert.deepEqual(counterFlaws(db.reader), []);
    assert.deepEqual([await lab.drain("ehr"), await lab.drain("archive")], [ehr, archive]);
    assert.deepEqual(lab.hub.rows("inbox"), []);
  });
}

Deno.test("a row that does not open is a dead letter for each consumer, and holds up none", async () => {
  await using lab = await openLab({ consumers: ["ehr", "archive"] });
  await lab.send([1, 2]);
  await lab.hub.store.db.write((tx) => tx.run(sql("UPDATE inbox SET sealed = zeroblob(60) WHERE position = 1", [])));
  assert.deepEqual([await lab.drain("ehr"), await lab.drain("archive")], [[2], [2]]);
  assert.deepEqual(await lab.held(), ["1 ehr dead_letter", "1 archive dead_letter"]);
});
