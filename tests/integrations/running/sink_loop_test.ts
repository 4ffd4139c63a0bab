import assert from "node:assert/strict";
import { sleep } from "../../../src/base/time/clock.ts";
import { type SinkOutcome, TAKEN } from "../../../src/integrations/contract.ts";
import { MINUTE, names, SinkBench } from "./sink_bench.ts";

const REFUSED: SinkOutcome = { kind: "refused", reason: "No such patient.", problem: "It answered 400." };
const FAILED: SinkOutcome = { kind: "failed", problem: "It answered 500." };
const UNANSWERED: SinkOutcome = { kind: "unanswered", problem: "It hung up." };
const DOWN: SinkOutcome = { kind: "later", problem: "It is down." };
const onlyBad = (outcome: SinkOutcome) => (ids: string[]) => ids.some((id) => id.startsWith("bad")) ? outcome : TAKEN;

Deno.test("a far side that refuses everything costs three dead letters, across restarts too", async () => {
  await using bench = await new SinkBench().start();
  const ids = names("m", 60);
  bench.answer = () => REFUSED;
  await bench.put(ids);
  await bench.time.pass(20 * MINUTE);
  assert.match(bench.error!, /It answered 400\. After 3 refusals in a row/);
  assert(bench.sent.length < 250, `It was asked ${bench.sent.length} times.`);
  await bench.stop();
  await bench.start();
  await bench.time.pass(MINUTE);
  bench.answer = () => TAKEN;
  await bench.untilTaken("m59", MINUTE);
  assert.deepEqual(await bench.deadIds(), ids.slice(0, 3));
  assert.deepEqual(bench.taken, ids.slice(3));
  assert.equal(bench.error, null);
});

Deno.test("a broken far side with a trickle of messages, or with many lanes, costs at most eight", async () => {
  for (const senderOf of [() => "ward", (id: string) => id]) {
    await using bench = await new SinkBench().start();
    bench.answer = () => REFUSED;
    for (const id of names("m", 12)) {
      await bench.put([id], senderOf(id));
      await bench.time.pass(MINUTE);
    }
    assert.deepEqual(await bench.deadIds(), names("m", 8));
  }
});

for (const outcome of [REFUSED, FAILED, UNANSWERED]) {
  Deno.test(`several messages in a row that end as ${outcome.kind} are passed, in order`, async () => {
    await using bench = await new SinkBench().start();
    bench.answer = onlyBad(outcome);
    await bench.put(["first", ...names("bad", 7), ...names("good", 3)]);
    await bench.untilTaken("good2", 3 * MINUTE);
    assert.deepEqual(await bench.deadIds(), names("bad", 7));
    assert.deepEqual(bench.taken, ["first", ...names("good", 3)]);
    assert.equal(bench.error, null);
  });
}

Deno.test("refusals among successes are dead letters at once", async () => {
  await using bench = await new SinkBench().start();
  bench.answer = onlyBad(REFUSED);
  await bench.put(names("", 10).flatMap((at) => [`bad${at}`, `good${at}`]));
  await bench.untilTaken("good9", 1000);
  assert.deepEqual(await bench.deadIds(), names("bad", 10));
});

Deno.test("a run longer than look_ahead waits, until that setting is raised", async () => {
  const settings = { look_ahead: "4" };
  await using bench = await new SinkBench(settings).start();
  bench.answer = onlyBad(REFUSED);
  await bench.put([...names("bad", 100), "good"]);
  await bench.time.pass(2 * MINUTE);
  assert.match(bench.error!, /look_ahead/);
  assert.deepEqual(new Set(bench.sent.flat()), new Set(names("bad", 8)));
  await bench.stop();
  settings.look_ahead = "200";
  await bench.start();
  await bench.untilTaken("good", MINUTE);
});

Deno.test("bad messages at the end of a lane are passed too", async () => {
  await using bench = await new SinkBench().start();
  bench.answer = onlyBad(REFUSED);
  await bench.put(names("bad", 6));
  await bench.time.pass(2 * MINUTE);
  assert.deepEqual(await bench.deadIds(), names("bad", 6));
  assert.match(bench.error!, /After 3 refusals in a row/);
  await bench.put(["good"]);
  await bench.untilTaken("good", 1000);
  assert.equal(bench.error, null);
});

Deno.test("a last message that the far side keeps and fails is not repeated without end", async () => {
  await using bench = await new SinkBench({ retry_max: "5s" }).start();
  bench.answer = () => ({ ...FAILED, isKept: true });
  await bench.put(["lone"]);
  await bench.time.pass(3 * MINUTE);
  assert.deepEqual(await bench.deadIds(), ["lone"]);
  assert.equal(bench.sent.length, 20);
});

Deno.test("a last message that is never answered is given up, but only if the far side answers others", async () => {
  let answering = false;
  await using bench = await new SinkBench({ retry_max: "5s" }, { isAnswering: () => Promise.resolve(answering) })
    .start();
  bench.answer = () => UNANSWERED;
  await bench.put(["lone"]);
  await bench.time.pass(3 * MINUTE);
  assert.deepEqual(await bench.deadIds(), []);
  answering = true;
  await bench.time.pass(10_000);
  assert.match((await bench.deadLetters())[0]!.reason!, /never answered, so the far side may have it/);
});

for (const [outcome, count] of [[DOWN, 2], [FAILED, 2], [FAILED, 40], [UNANSWERED, 40]] as const) {
  Deno.test(`an outage that ends each try as ${outcome.kind} costs none of ${count} messages`, async () => {
    await using bench = await new SinkBench().start();
    bench.answer = () => outcome;
    await bench.put(names("m", count));
    await bench.time.pass(15 * MINUTE);
    assert.equal(bench.error, outcome.problem);
    bench.answer = () => TAKEN;
    await bench.untilTaken(`m${count - 1}`, MINUTE);
    assert.deepEqual(bench.taken, names("m", count));
  });
}

Deno.test("messages that a sink cannot send say nothing about the far side", async () => {
  await using bench = await new SinkBench().start();
  bench.answer = onlyBad({ kind: "unfit", reason: "It is not HL7." });
  await bench.put([...names("bad", 30), "good"]);
  await bench.untilTaken("good", 1000);
  assert.equal((await bench.deadIds()).length, 30);
});

Deno.test("a late refusal makes a dead letter, and the wait for it holds up no other message", async () => {
  await using bench = await new SinkBench().start();
  bench.answer = (ids) => ({
    kind: "provisional",
    outcome: sleep(bench.clock, 1000).then(() => onlyBad(REFUSED)(ids)),
  });
  await bench.put(["a", "bad", "c", "d"]);
  await bench.time.pass(500);
  assert.deepEqual(bench.sent.flat(), ["a", "bad", "c", "d"]);
  await bench.time.pass(MINUTE);
  assert.deepEqual((await bench.deadLetters()).map(({ id, reason }) => [id, reason]), [["bad", "No such patient."]]);
  assert.equal(bench.sent.length, 4);
});

for (const outcome of [REFUSED, FAILED]) {
  Deno.test(`a batch that ends as ${outcome.kind} is narrowed to the guilty message`, async () => {
    await using bench = await new SinkBench({ batch: "50" }).start();
    bench.answer = onlyBad(outcome);
    await bench.put([...names("a", 77), "bad", ...names("b", 200)]);
    await bench.untilTaken("b199", 2 * MINUTE);
    assert.deepEqual(await bench.deadIds(), ["bad"]);
    assert.deepEqual(bench.taken, [...names("a", 77), ...names("b", 200)]);
    assert.equal(Math.max(...bench.sent.map((ids) => ids.length)), 50);
    assert(bench.sent.length < 50, `It took ${bench.sent.length} requests.`);
  });
}

for (const concurrency of [1, 3, 40]) {
  Deno.test(`concurrency = ${concurrency} is reached and not passed, and each lane keeps its order`, async () => {
    await using bench = await new SinkBench({ concurrency: String(concurrency) }).start();
    const senders = names("ward", 45);
    await Promise.all(senders.map((from) => bench.put(names(`${from}-`, 5), from)));
    assert(await bench.time.runUntil(() => bench.taken.length === 225, MINUTE));
    assert.equal(bench.mostAtOnce, concurrency);
    for (const from of senders) {
      assert.deepEqual(bench.taken.filter((id) => id.startsWith(`${from}-`)), names(`${from}-`, 5));
    }
  });
}
