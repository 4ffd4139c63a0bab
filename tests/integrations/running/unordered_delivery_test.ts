import assert from "node:assert/strict";
import { type SinkOutcome, TAKEN } from "../../../src/integrations/contract.ts";
import { MINUTE, names, SinkBench } from "./sink_bench.ts";

const REFUSED: SinkOutcome = { kind: "refused", reason: "No such patient.", problem: "It answered 400." };
const FAILED: SinkOutcome = { kind: "failed", problem: "It answered 500." };
const UNANSWERED: SinkOutcome = { kind: "unanswered", problem: "It hung up." };
const DOWN: SinkOutcome = { kind: "later", problem: "It is down." };
const onlyBad = (outcome: SinkOutcome) => (ids: string[]) => ids.includes("bad") ? outcome : TAKEN;
const unordered = async (settings = {}) => await (await new SinkBench(settings).start()).setChannel({ ordered: false });

Deno.test("one unordered lane gets as many deliveries at once as concurrency allows", async () => {
  await using bench = await unordered({ concurrency: "8" });
  await bench.put(names("m", 200));
  await bench.untilTaken("m199", 1000);
  assert.equal(bench.mostAtOnce, 8);
  assert.deepEqual(bench.sent.flat().sort(), names("m", 200).sort());
});

for (const outcome of [REFUSED, FAILED, UNANSWERED, DOWN]) {
  for (const batch of [undefined, "10"]) {
    if (batch && outcome === DOWN) continue;
    const name = `a message that ends as ${outcome.kind} holds up no other${batch ? ", even in its batch" : ""}`;
    Deno.test(name, async () => {
      await using bench = await unordered({ concurrency: "1", ...batch && { batch } });
      bench.answer = onlyBad(outcome);
      await bench.put(["bad", ...names("good", 20)]);
      assert(await bench.time.runUntil(() => bench.taken.length === 20, 1000));
      for (const id of names("late", 20)) {
        await bench.time.pass(4000);
        await bench.put([id]);
        await bench.untilTaken(id, 200);
      }
      assert.deepEqual(await bench.deadIds(), outcome === DOWN ? [] : ["bad"]);
      assert.equal(bench.error, outcome === DOWN ? DOWN.problem : null);
    });
  }
}

for (const outcome of [REFUSED, FAILED, UNANSWERED, DOWN]) {
  Deno.test(`an outage in which all end as ${outcome.kind} is waited out, with few tries`, async () => {
    await using bench = await unordered({ concurrency: "4" });
    const deadCount = outcome === REFUSED ? 3 : 0;
    bench.answer = () => outcome;
    await bench.put(names("m", 150));
    await bench.time.pass(5 * MINUTE);
    assert(bench.sent.length < 25 * 22, `It was asked ${bench.sent.length} times.`);
    assert(bench.error);
    bench.answer = () => TAKEN;
    await bench.time.pass(MINUTE);
    assert.equal(bench.taken.length, 150 - deadCount);
    assert.equal((await bench.deadIds()).length, deadCount);
    assert.equal(bench.error, null);
  });
}

Deno.test("a far side that asks for a pause gets it for the whole channel", async () => {
  await using bench = await unordered({ concurrency: "1" });
  bench.answer = () => ({ ...DOWN, retryAfterMs: MINUTE });
  await bench.put(names("m", 5));
  await bench.time.pass(MINUTE - 1000);
  assert.equal(bench.sent.length, 1);
  bench.answer = () => TAKEN;
  await bench.time.pass(2000);
  assert.equal(bench.taken.length, 5);
});
