import assert from "node:assert/strict";
import { MachineClock, VirtualTime } from "../../../scripts/simulation/virtual_time.ts";
import { Heartbeat } from "../../../src/tunnel/delivery/heartbeat.ts";

Deno.test("a link is dead three heartbeats after its last sign of life, and no sooner", async () => {
  const time = new VirtualTime();
  const seen = { beats: 0, deadMs: 0 };
  const pulse = new Heartbeat({
    clock: new MachineClock(time),
    intervalMs: 10_000,
    beat: () => seen.beats++,
    isBusy: () => false,
    dead: () => seen.deadMs = time.nowMs,
  });
  pulse.start();
  await time.pass(29_000);
  pulse.heard();
  await time.runUntil(() => seen.deadMs > 0, 100_000);
  assert(seen.deadMs >= 59_000 && seen.deadMs < 59_010, `Dead at ${seen.deadMs}.`);
  assert.equal(seen.beats, 5);
});
