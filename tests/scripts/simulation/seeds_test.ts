import assert from "node:assert/strict";
import { Simulation } from "../../../scripts/simulation/simulation.ts";
import { Tally } from "../../../scripts/simulation/tally.ts";

Deno.test("seeds of faults break no promise, until every kind of fault has fired", async () => {
  using simulation = new Simulation();
  const tally = new Tally();
  for (let seed = 1; seed <= 30 || (tally.neverHappened.length > 0 && seed <= 300); seed++) {
    await simulation.play(seed, tally);
  }
  assert.deepEqual(tally.neverHappened, []);
});

Deno.test("a seed replays the same run", async () => {
  using simulation = new Simulation();
  for (const seed of [3, 7, 11]) {
    const [first, second] = [new Tally(), new Tally()];
    await simulation.play(seed, first);
    await simulation.play(seed, second);
    assert.deepEqual(second.counts, first.counts);
  }
});
