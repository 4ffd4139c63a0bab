import assert from "node:assert/strict";
import { MachineClock, VirtualTime } from "../../../scripts/simulation/virtual_time.ts";
import { Heartbeat } from "../../../src/tunnel/delivery/heartbeat.ts";

Deno.test("a link is dead three heartbeats after its last sign of life, and no sooner", async () => {
  const time = new VirtualTime();
  const seen = { beats: 0, deadMs: 0 };
  const heartbeat = new Heartbeat({
    clock: new MachineClock(time),
    intervalMs: 10_000,
    beat: () => seen.beats++,
    isBusy: () => false,
    dead: () => seen.deadMs = time.nowMs,
  });
  heartbeat.start();
  await time.pass(29_000);
  heartbeat.heard();
  await time.runUntil(() => seen.deadMs > 0, 100_000);
  assert(seen.deadMs >= 59_000 && seen.deadMs < 59_010, `Dead at ${seen.deadMs}.`);
  assert.equal(seen.beats, 5);
});

function slowHeartbeat() {
  const time = new VirtualTime();
  const link = { beatsMs: [] as number[], deadMs: 0, answers: true, isUnderWay: false };
  const heartbeat = new Heartbeat({
    clock: new MachineClock(time),
    intervalMs: 10_000,
    beat() {
      link.beatsMs.push(time.nowMs);
      if (link.answers) heartbeat.heard();
    },
    isBusy: () => false,
    isUnderWay: () => link.isUnderWay,
    dead: () => link.deadMs = time.nowMs,
  });
  heartbeat.slowTo(25_000);
  heartbeat.start();
  return { time, link, heartbeat };
}

Deno.test("an idle link beats slowly, and at full pace while something is under way", async () => {
  const { time, link } = slowHeartbeat();
  await time.pass(76_000);
  link.isUnderWay = true;
  await time.pass(20_000);
  assert.deepEqual(link.beatsMs, [25_000, 50_000, 75_000, 85_000, 95_000]);
  assert.equal(link.deadMs, 0);
});

for (const [sentMs, deadMs] of [[undefined, 45_000], [1000, 30_000], [18_000, 38_000]] as const) {
  Deno.test(`a silent link is dead at ${deadMs} ms, with a message sent at ${sentMs ?? "no"} ms`, async () => {
    const { time, link, heartbeat } = slowHeartbeat();
    link.answers = false;
    await time.pass(sentMs ?? 0);
    if (sentMs) heartbeat.expectAnswer();
    await time.runUntil(() => link.deadMs > 0, 100_000);
    assert(link.deadMs >= deadMs && link.deadMs < deadMs + 10, `Dead at ${link.deadMs}.`);
  });
}
