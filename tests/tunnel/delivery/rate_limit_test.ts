import assert from "node:assert/strict";
import { MachineClock, VirtualTime } from "../../../scripts/simulation/virtual_time.ts";
import { RateLimit } from "../../../src/tunnel/delivery/rate_limit.ts";

function flood(limit: RateLimit) {
  const flow = { bytes: 0, isOn: true };
  void (async () => {
    while (flow.isOn) {
      await limit.turn();
      flow.bytes += limit.frameBytes;
      limit.charge(limit.frameBytes);
    }
  })();
  return flow;
}

function assertNear(actual: number, expected: number) {
  assert(Math.abs(actual / expected - 1) < 0.1, `${actual} is not near ${expected}.`);
}

Deno.test("a cap holds, follows a change, and gives a newcomer its turn within a second", async () => {
  const time = new VirtualTime();
  let rate = 64_000;
  const limit = new RateLimit(new MachineClock(time), () => rate);
  const flow = flood(limit);
  await time.pass(10_000);
  assertNear(flow.bytes, 640_000);

  rate = 8000;
  await time.pass(3000);
  flow.bytes = 0;
  await time.pass(10_000);
  assertNear(flow.bytes, 80_000);

  let hasTurn = false;
  void limit.turn().then(() => hasTurn = true);
  await time.pass(1000);
  assert(hasTurn);
});

Deno.test("a peer's cap leaves the rest of the node's cap to the others", async () => {
  const time = new VirtualTime();
  const clock = new MachineClock(time);
  const node = new RateLimit(clock, () => 100_000);
  const capped = flood(new RateLimit(clock, () => 10_000, node));
  const other = flood(new RateLimit(clock, () => 0, node));
  await time.pass(20_000);
  assertNear(capped.bytes + other.bytes, 2_000_000);
  assert(capped.bytes > 50_000 && capped.bytes <= 210_000, `${capped.bytes} bytes went to the capped peer.`);
});
