// What takes weeks, on real stores with a fake clock.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Dice } from "../../scripts/simulation/dice.ts";
import { makeFilesInstant } from "../../scripts/simulation/instant_files.ts";
import { Machine } from "../../scripts/simulation/machine.ts";
import { Tally } from "../../scripts/simulation/tally.ts";
import { VirtualTime } from "../../scripts/simulation/virtual_time.ts";
import { encodeContent } from "../../src/base/message/content.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { bytesUnder } from "../support/files.ts";

const heading = { type: "t", correlationId: "", contentType: "", metadata: {} };
const content = encodeContent(heading, new Uint8Array(0));

async function startMachine() {
  const cleanUp = new AsyncDisposableStack();
  cleanUp.use(makeFilesInstant());
  const root = cleanUp.adopt(Deno.makeTempDirSync(), (root) => Deno.removeSync(root, { recursive: true }));
  const time = new VirtualTime();
  const machine = new Machine("hub", "", { root, time, dice: new Dice(1), tally: new Tally(), failures: [] });
  await machine.boot();
  cleanUp.defer(() => machine.stop());
  return {
    machine,
    time,
    stores: () => machine.run.services.local,
    /** And then long enough for the chores to come round. */
    skip: (days: number) => (time.nowMs += days * DAY_MS, time.pass(62_000)),
    [Symbol.asyncDispose]: () => cleanUp.disposeAsync(),
  };
}

Deno.test("an id is forgotten only after a week, and only once its sender no longer holds the message", async () => {
  await using world = await startMachine();
  const { time, skip, stores } = world;
  const { inbox } = stores();
  const sink = inbox.writerFor("site");
  /** The ids that count as new. */
  const deliver = async (...sequences: number[]) => {
    await time.finish(
      sink.accept("default", undefined, sequences.map((sequence) => ({ id: `m${sequence}`, sequence, content }))),
    );
    const claimed = await time.finish(inbox.claim({ max: 10, waitMs: 0, leaseMs: 1000 }));
    await time.finish(inbox.ack(claimed.map(({ receipt }) => receipt)));
    return claimed.map(({ id }) => id);
  };
  assert.deepEqual(await deliver(1, 2), ["m1", "m2"]);
  await skip(400);
  assert.deepEqual(await deliver(1, 2, 3), ["m3"], "However long the outage, age alone forgets nothing.");
  sink.release(2);
  await skip(0);
  assert.deepEqual(await deliver(1, 2), ["m1"]);
  await skip(6);
  sink.release(100);
  await skip(0);
  assert.deepEqual(await deliver(2, 3), ["m2"]);
});

Deno.test("a sender holds an expired message, whose ACK may have been lost, until it is purged", async () => {
  await using world = await startMachine();
  const { outbox } = world.stores();
  const source = outbox.readerFor("site");
  const message = { peer: "site", channel: "default", heading, payload: new Uint8Array(1) };
  const [, second] = await world.time.finish(outbox.send("test", [{ ...message, ttlMs: 10 }, message]));
  await world.time.finish(source.settle("default", [{ ...second, outcome: { kind: "accepted" } }]));
  await world.skip(0);
  assert.deepEqual(await source.backlog(), { waiting: 0, deadLetters: 1, heldFrom: 1 });
  await world.time.finish(outbox.purge({}, "test"));
  assert.deepEqual(await source.backlog(), { waiting: 0, deadLetters: 0, heldFrom: 3 });
});

Deno.test("an idempotency key lasts a week, and for as long as its message waits", async () => {
  await using world = await startMachine();
  const { outbox } = world.stores();
  const send = async (idempotencyKey: string) =>
    (await world.time.finish(
      outbox.send("test", [{ peer: "site", channel: "c", heading, payload: new Uint8Array(1), idempotencyKey }]),
    ))[0];
  const [delivered] = [await send("delivered"), await send("waiting")];
  await world.time.finish(outbox.readerFor("site").settle("c", [{ ...delivered, outcome: { kind: "accepted" } }]));
  await world.skip(6.9);
  assert.deepEqual([(await send("delivered")).repeated, (await outbox.find(delivered.id))?.status], [true, "acked"]);
  await world.skip(0.2);
  assert.deepEqual([(await send("delivered")).repeated, (await send("waiting")).repeated], [false, true]);
  assert.equal(await outbox.find(delivered.id), undefined);
});

Deno.test("steady time runs on while a node is stopped, but not with the calendar or with the machine off", async () => {
  await using world = await startMachine();
  const { machine, time } = world;
  const steadyAfter = async (change: () => void) => {
    const before = world.stores().store.db.steady.now();
    // Stopping and starting can take some of the fake time themselves.
    const spentOn = async (work: () => Promise<void>) => {
      const startMs = time.nowMs;
      await work();
      return time.nowMs - startMs;
    };
    const stoppingMs = await spentOn(() => machine.stop());
    change();
    const startingMs = await spentOn(() => machine.boot());
    return world.stores().store.db.steady.now() - before - stoppingMs - startingMs;
  };
  assert.equal(await steadyAfter(() => time.nowMs += 90_500), 90_500);
  assert(await steadyAfter(() => machine.clock.wallOffsetMs += 9000 * DAY_MS) <= 1000);
  assert(Math.abs(await steadyAfter(() => machine.clock.wallOffsetMs = -time.nowMs)) <= 1000);
  assert(await steadyAfter(() => machine.clock.bootedMs = time.nowMs += 30 * DAY_MS) <= 1000);
});

Deno.test("a large payload that does not match its hash is not accepted, and an abandoned part goes after a week", async () => {
  await using world = await startMachine();
  const { inbox, store } = world.stores();
  const payload = new Uint8Array(200_000).fill(1);
  const digest = { size: payload.length, sha256: createHash("sha256").update(payload).digest() };
  const begin = () => world.time.finish(inbox.writerFor("site").begin("c", { id: "m", sequence: 1, content }, digest));

  const altered = await begin();
  await altered.write(payload.with(5, 2));
  assert.equal((await world.time.finish(altered.finish())).kind, "failed");
  assert.deepEqual([(await inbox.list({}, 10)).messages, bytesUnder(store.paths.spool)], [[], 0]);

  const abandoned = await begin();
  assert.equal(abandoned.offset, 0);
  await abandoned.write(payload.subarray(0, 140_000));
  await world.time.finish(abandoned.suspend());
  await world.skip(6);
  assert(bytesUnder(store.paths.spool) > 0);
  await world.skip(2);
  assert.equal(bytesUnder(store.paths.spool), 0);
});
