import assert from "node:assert/strict";
import { systemClock } from "../../../src/base/time/clock.ts";
import { MemoryBudget } from "../../../src/http/server/memory_budget.ts";

const MIB = 2 ** 20;

/** A budget with nothing left for a large request. */
function exhausted(maxWaitMs: number) {
  const budget = new MemoryBudget(systemClock, maxWaitMs);
  const [overdrawn, pooled] = [budget.share(), budget.share()];
  assert(overdrawn.tryTake(100 * MIB));
  while (pooled.tryTake(MIB / 4));
  return { budget, overdrawn, pooled };
}

Deno.test("requests that each hold a part and want more all finish, and hold little more than one of them", async () => {
  const budget = new MemoryBudget(systemClock, 60_000);
  const shares = Array.from({ length: 16 }, () => budget.share());
  let peakBytes = 0;
  await Promise.all(shares.map(async (share) => {
    for (let count = 0; count < 32; count++) {
      await share.take(MIB);
      peakBytes = Math.max(peakBytes, shares.reduce((sum, { bytes }) => sum + bytes, 0));
    }
    share.close();
  }));
  assert(peakBytes >= 32 * MIB && peakBytes <= 40 * MIB, String(peakBytes));
  assert(!budget.isShort);
});

Deno.test("small requests go on while large ones wait, and a wait ends with 503", async () => {
  const { budget } = exhausted(5);
  assert(budget.share().tryTake(1000));
  assert(!budget.share().tryTake(1000, MIB));
  await assert.rejects(budget.share().take(MIB), { code: "unavailable" });
});

Deno.test("those that wait are bounded, and get their turn in order", async () => {
  const { budget, overdrawn, pooled } = exhausted(60_000);
  const granted: number[] = [];
  const waits = Array.from({ length: 30 }, async (_, index) => {
    const share = budget.share();
    await share.take(MIB);
    granted.push(index);
    share.close();
  });
  await assert.rejects(Promise.all(waits), { code: "unavailable" });
  assert.deepEqual(granted, []);
  overdrawn.close();
  pooled.close();
  await Promise.allSettled(waits);
  assert.deepEqual(granted, Array.from({ length: 24 }, (_, index) => index));
});

Deno.test("a share that is closed stops waiting, and takes no more", async () => {
  const { budget, overdrawn } = exhausted(60_000);
  const share = budget.share();
  const waiting = share.take(MIB);
  share.close();
  overdrawn.close();
  await assert.rejects(waiting);
  assert.deepEqual([share.tryTake(1), share.bytes], [false, 0]);
});
