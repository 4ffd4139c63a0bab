import assert from "node:assert/strict";
import type { Clock } from "../../../src/base/time/clock.ts";
import { GrpcRetry } from "../../../src/tunnel/agent/grpc_retry.ts";

const HOUR_MS = 3_600_000;

/** A clock on which every wait is over at once. */
function hurriedClock() {
  let nowMs = 0;
  const after = (delayMs: number, run: () => void) => {
    nowMs += delayMs;
    queueMicrotask(run);
    return () => {};
  };
  return { monotonicMs: () => nowMs, after } as Clock;
}

Deno.test("gRPC is tried less and less often, and a working stream is left only when it passes and nothing waits", async () => {
  const clock = hurriedClock();
  const triedMs: number[] = [];
  const events: string[] = [];
  const isBetter = await new GrpcRetry(clock, () => 1).untilBetter({
    passes: () => triedMs.push(clock.monotonicMs()) < 20 ? Promise.reject(new Error("blocked")) : Promise.resolve(true),
    onPassed: () => events.push("passed"),
    isIdle: () => Promise.resolve(events.push("asked") > 3),
  }, new AbortController().signal);
  assert.deepEqual([isBetter, events], [true, ["passed", "asked", "asked", "asked"]]);
  assert.deepEqual(triedMs.slice(0, 3), [10_000, 30_000, 70_000]);
  assert.equal(triedMs[19]! - triedMs[18]!, 6 * HOUR_MS);
});

Deno.test("a stream that ends while messages wait is not left for gRPC", async () => {
  const ended = new AbortController();
  const isIdle = () => {
    ended.abort();
    return Promise.resolve(false);
  };
  const target = { passes: () => Promise.resolve(true), onPassed: () => {}, isIdle };
  assert.equal(await new GrpcRetry(hurriedClock(), () => 1).untilBetter(target, ended.signal), false);
});
