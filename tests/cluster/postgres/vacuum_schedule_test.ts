import assert from "node:assert/strict";
import { Listeners } from "../../../src/base/listeners.ts";
import { scheduleVacuums } from "../../../src/cluster/postgres/vacuum_schedule.ts";

Deno.test("a vacuum follows the bytes written whatever the rate, or many commits, and the files shrink at rest", () => {
  const committed = new Listeners();
  const writing = { sentBytes: 0 };
  const asked: string[] = [];
  let look = () => {};
  const clock = { monotonicMs: () => 0, after: (_delayMs, task) => (look = task, () => {}) };
  scheduleVacuums({ writer: { committed }, clock }, writing, (reason) => asked.push(reason));
  const commit = (count: number, bytes: number) => {
    for (let index = 0; index < count; index++) {
      writing.sentBytes += bytes;
      committed.emit();
    }
  };

  look();
  commit(10, 2 ** 20);
  look();
  assert.deepEqual(asked.splice(0), ["flood", "flood"]);
  commit(50, 100);
  for (let count = 0; count < 3; count++) look();
  assert.deepEqual(asked, ["busy", "quiet"]);
});
