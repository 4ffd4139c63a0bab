// Runs must not show: a store that has them answers as one does that took each message in a commit of its own.
import assert from "node:assert/strict";
import { checkStore } from "../../src/operations/check.ts";
import { collect } from "../../src/base/bytes/bytes.ts";
import { encodeContent } from "../../src/base/message/content.ts";
import type { Outcome } from "../../src/base/message/delivery.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { INBOX_STATUSES, type Mailbox, OUTBOX_STATUSES } from "../../src/messages/mailbox.ts";
import { sql } from "../../src/store/sql.ts";
import { Dice } from "../../scripts/simulation/dice.ts";
import { type Boxes, listAll, openBoxes, range } from "../support/boxes.ts";
import { message, text, utf8 } from "../support/stores.ts";

const CHANNELS = ["lab", "bills"];
const SETTINGS = `[outbox]\nmax_attempts = 2\nretry_first = "1ms"\nretry_max = "1ms"\n[inbox]\nmax_attempts = 4`;
const OUTCOMES: Outcome[] = [
  { kind: "accepted" },
  { kind: "accepted" },
  { kind: "unanswered" },
  { kind: "busy", reason: "full", retryAfterMs: 1 },
  { kind: "failed", reason: "again" },
  { kind: "rejected", reason: "never" },
];
const idOf = (sequence: number) => `11111111-2222-8333-8444-${sequence.toString(16).padStart(12, "0")}`;
const arrival = (sequence: number, id = idOf(sequence), ttlMs?: number) => ({
  id,
  sequence,
  ttlMs,
  content: encodeContent(message(utf8("")).heading, utf8(`${sequence} `.repeat(1 + sequence % 5))),
});

/** Plays a seed, and returns all that a caller could see. The outbox's ids are random, so sequences stand for them. */
async function play(boxes: Boxes, seed: number, together: boolean) {
  const { outbox, inbox, store: { db }, time } = boxes;
  const [dice, seen, source, sink] = [new Dice(seed), [] as unknown[], outbox.readerFor("hub"), inbox.writerFor("hub")];
  const commits = <T>(items: T[]) => together ? [items] : items.map((item) => [item]);
  const stretch = <T>(items: readonly T[]) => {
    const from = dice.chance(0.5) ? 0 : dice.between(0, items.length);
    return items.slice(from, from + dice.pick([1, 3, 20, 1000])).filter(() => !dice.chance(0.05));
  };
  const ttl = () => dice.chance(0.3) ? 5000 : undefined;
  let [arrived, receipts] = [0, [] as string[]];

  const change = async <S extends string>(box: Mailbox<S>, statuses: readonly S[]) => {
    const [verb, status] = [dice.pick(["retry", "purge"] as const), dice.pick(statuses)];
    const ids = stretch(await listAll(box, status, 50)).map(({ id }) => id);
    return await box[verb](dice.chance(0.8) ? { ids } : { status }, "test");
  };
  const steps = [
    async () => {
      const [channel, ttlMs] = [dice.pick(CHANNELS), ttl()];
      const isMixed = dice.chance(0.5);
      const letters = range(0, dice.pick([2, 9, 140])).map((index) => ({
        ...message(utf8("x".repeat(index % 7)), isMixed ? dice.pick(CHANNELS) : channel),
        ttlMs,
      }));
      for (const some of commits(letters)) await outbox.send("app", some);
    },
    async () => {
      const channel = dice.pick(CHANNELS);
      const { messages } = await source.read(channel, 0, 1000, 1 << 20);
      const [usual, sent] = [dice.pick(OUTCOMES), stretch(messages)];
      source.noteInFlight(channel, Math.min(5, messages.length), messages.slice(0, 5).at(-1)?.sequence ?? 0);
      const outcome = () => dice.chance(0.9) ? usual : dice.pick(OUTCOMES);
      await source.settle(
        channel,
        sent.map(({ id, sequence, previous }) => ({ id, sequence, previous, outcome: outcome() })),
      );
      await outbox.upkeep.flush();
      return [messages.map(({ id: _, series: __, ...rest }) => rest), await source.backlog()];
    },
    async () => {
      // It may start with repeats.
      const [channel, ttlMs, first] = [dice.pick(CHANNELS), ttl(), Math.max(1, arrived + 1 - dice.pick([0, 0, 4]))];
      const messages = range(first, dice.pick([2, 9, 140])).map((sequence) => arrival(sequence, undefined, ttlMs));
      arrived = Math.max(arrived, messages.at(-1)!.sequence);
      for (const some of commits(messages)) await sink.accept(channel, undefined, some);
    },
    async () => {
      const claimed = await inbox.claim({ max: dice.pick([1, 4, 100]), waitMs: 0, leaseMs: 1000 });
      receipts = [...receipts.slice(-20), ...claimed.map(({ receipt }) => receipt)];
      return claimed.map(({ receipt: _, ...rest }) => rest);
    },
    () => inbox.ack(stretch(receipts), dice.pick([undefined, ["lab"]])),
    () => inbox.nack(stretch(receipts), dice.pick([{}, {}, { retryAfterMs: 500 }, { deadLetter: true, reason: "no" }])),
    () => inbox.extend(stretch(receipts), 3000),
    () => change(outbox, ["pending", "in_flight", "retryable", "dead_letter"] as const),
    () => change(inbox, INBOX_STATUSES),
    async () => {
      time.ms += 1500;
      if (dice.chance(0.5)) return;
      for (const { upkeep } of [outbox, inbox]) while (await db.write((tx) => upkeep.expire(tx)));
    },
    () => db.write((tx) => outbox.upkeep.recover(tx, [])),
  ];
  for (let step = 0; step < 70; step++) {
    const index = step < 4 ? step : dice.between(0, steps.length - 1);
    seen.push([index, await steps[index]!(), await outbox.lanes(), await inbox.lanes()]);
  }
  for (const status of [undefined, ...OUTBOX_STATUSES]) {
    const listed = await listAll(outbox, status, 37);
    for (const one of stretch(listed).slice(0, 5)) assert.deepEqual(await outbox.find(one.id), one);
    seen.push(listed.map(({ id: _, ...rest }) => rest));
  }
  for (const status of [undefined, ...INBOX_STATUSES]) seen.push(await listAll(inbox, status, 37));
  for (const { id } of stretch(await listAll(inbox, undefined, 37)).slice(0, 5)) {
    seen.push(text(await collect(await inbox.reveal(id, "test"))));
  }
  return seen;
}

Deno.test("a store with runs answers every call as one without does", async () => {
  let runsLeft = 0;
  for (let seed = 1; seed <= 12; seed++) {
    await using withRuns = await openBoxes(SETTINGS);
    await using without = await openBoxes(SETTINGS);
    const [actual, expected] = await Promise.all([play(withRuns, seed, true), play(without, seed, false)]);
    expected.forEach((answer, step) => assert.deepEqual(actual[step], answer, `Seed ${seed}, step ${step}`));
    const { checks } = await checkStore(withRuns.site.config, withRuns.site.runtime);
    assert.deepEqual(checks.filter(({ status }) => status !== "ok"), [], `Seed ${seed}`);
    const runsIn = ({ rows }: Boxes) => [...rows("outbox"), ...rows("inbox")].filter((span) => span > 1).length;
    assert.equal(runsIn(without), 0);
    runsLeft += runsIn(withRuns);
  }
  assert(runsLeft > 20);
});

Deno.test("a damaged run becomes dead letters, which can be purged one by one, and later messages go on", async () => {
  await using boxes = await openBoxes(SETTINGS);
  const { outbox, site } = boxes;
  const sent = await outbox.send("app", range(0, 130).map((index) => message(utf8(`${index}`))));
  assert.deepEqual(boxes.rows("outbox"), [128, 1, 1]);
  site.sql("UPDATE outbox SET sealed = randomblob(length(sealed)) WHERE span = 128");
  const { messages } = await outbox.readerFor("hub").read("default", 0, 1000, 1 << 20);
  assert.deepEqual(messages.map(({ sequence }) => sequence), [129, 130]);
  assert.equal(await outbox.purge({ ids: [sent[5]!.id] }, "test"), 1);
  const dead = await listAll(outbox, "dead_letter", 100);
  assert.deepEqual(dead.map(({ id }) => id), sent.slice(0, 128).toSpliced(5, 1).map(({ id }) => id));
  for (const { reason } of dead) assert.match(reason!, /content is damaged/);
  const reports = site.logged.filter((line) => line.includes("damaged")).map((line) => JSON.parse(line));
  assert.deepEqual(reports.map((report) => [report.first_sequence, report.last_sequence]), [[1, 128]]);
});

Deno.test("a run does not open with another span, so it cannot be made to hide or renumber messages", async () => {
  await using boxes = await openBoxes(SETTINGS);
  await boxes.outbox.send("app", range(0, 10).map((index) => message(utf8(`${index}`))));
  boxes.site.sql("UPDATE outbox SET span = 9");
  assert.deepEqual((await boxes.outbox.readerFor("hub").read("default", 0, 1000, 1 << 20)).messages, []);
});

Deno.test("ids that sort into a run, or only look like its own, are new; its own are repeats under any sequence", async () => {
  await using boxes = await openBoxes(SETTINGS);
  const sink = boxes.inbox.writerFor("hub");
  await sink.accept("lab", undefined, range(9, 8).map((sequence) => arrival(sequence)));
  const strangers = [`${idOf(10)}x`, idOf(11).toUpperCase(), idOf(10).replace("1111", "1110"), idOf(8), idOf(17)];
  for (const ids of [strangers, [idOf(9)], [idOf(16), idOf(10)], [idOf(1), idOf(11)]]) {
    await sink.accept("lab", idOf(10), ids.map((id, index) => arrival(500 + index, id)));
  }
  const held = await listAll(boxes.inbox, undefined, 100);
  assert.deepEqual(held.map(({ id }) => id), [...range(9, 8).map(idOf), ...strangers, idOf(1)]);
  for (const one of held) assert.deepEqual(await boxes.inbox.find(one.id), one);
});

Deno.test("a run's ids are forgotten only once all are released, a week old and out of the inbox", async () => {
  await using boxes = await openBoxes(SETTINGS);
  const { inbox, store: { db }, time, rows } = boxes;
  const sink = inbox.writerFor("hub");
  const sweep = async (afterDays: number, heldFrom: number) => {
    time.ms += afterDays * DAY_MS;
    sink.release(heldFrom);
    while (await db.write((tx) => inbox.upkeep.prune(tx)));
    return rows("inbox_seen_runs");
  };
  time.ms += 8 * DAY_MS;
  await sink.accept("a", undefined, range(1, 8).map((sequence) => arrival(sequence)));
  await sink.accept("b", undefined, range(9, 9).map((sequence) => arrival(sequence)));
  await inbox.purge({ ids: range(2, 16).map(idOf) }, "test");
  assert.deepEqual(await sweep(6, 100), [8, 9]);
  assert.deepEqual(await sweep(2, 17), [8, 9]);
  assert.deepEqual(await sweep(1, 18), [8]);
  await inbox.purge({ ids: [idOf(1)] }, "test");
  assert.deepEqual(await sweep(1, 18), []);
  const forgotten = sql("SELECT through_sequence FROM inbox_forgotten", [], { through_sequence: "int" });
  assert.equal(db.reader.get(forgotten)!.through_sequence, 17);
});

Deno.test("an idempotency key outlives its week while its message waits in a run", async () => {
  await using boxes = await openBoxes(SETTINGS);
  const { outbox, store: { db }, time } = boxes;
  const letters = range(0, 8).map((index) => ({ ...message(utf8(`${index}`)), idempotencyKey: `key ${index}` }));
  const sent = await outbox.send("app", letters);
  await outbox.purge({ ids: sent.slice(0, 6).map(({ id }) => id) }, "test");
  assert.deepEqual(boxes.rows("outbox"), [2]);
  time.ms += 8 * DAY_MS;
  await db.write((tx) => outbox.upkeep.prune(tx));
  assert.deepEqual((await outbox.send("app", letters)).map(({ repeated }) => repeated), [
    ...Array(6).fill(false),
    true,
    true,
  ]);
});

Deno.test("a message that was handed out once is not taken from memory again, whatever became of it", async () => {
  await using boxes = await openBoxes(SETTINGS);
  const source = boxes.outbox.readerFor("hub");
  const cancel = source.watch(() => {});
  const read = async (after: number, max: number) => (await source.read("default", after, max, 1 << 20)).messages;
  for (const count of [10, 1, 10]) await boxes.outbox.send("app", range(0, count).map((n) => message(utf8(`${n}`))));
  const [first] = await read(0, 1);
  // Only what is still in memory can be read after this.
  boxes.site.sql("UPDATE outbox SET sealed = x'' WHERE sequence > 10");
  assert.deepEqual((await read(10, 100)).map(({ sequence }) => sequence), range(11, 11));
  await source.settle("default", [{ ...first!, outcome: { kind: "rejected", reason: "no" } }]);
  assert.deepEqual((await read(0, 100)).map(({ sequence }) => sequence), range(2, 9));
  cancel();
});
