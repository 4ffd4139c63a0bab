import assert from "node:assert/strict";
import { collect } from "../../../src/base/bytes/bytes.ts";
import { StowlineError } from "../../../src/base/errors.ts";
import { makeFilesInstant } from "../../../scripts/simulation/instant_files.ts";
import { openNode } from "../../health/node.ts";
import { utf8 } from "../../support/stores.ts";

const CHANNEL = "stowline.test";

/** Moves what the node holds for its hub into its own inbox, as from `from`. */
async function loopBack({ services: { outbox, inbox }, run }, from = "hub") {
  const reader = outbox.readerFor("hub");
  const { messages } = await reader.read(CHANNEL, 0, 100, 1e6);
  await run(inbox.writerFor(from).accept(CHANNEL, undefined, messages));
  await run(reader.settle(CHANNEL, messages.map((message) => ({ ...message, outcome: { kind: "accepted" } }))));
}

const say = ({ services, run }, text: string, more = {}) =>
  run(services.local.own.send({ peer: "hub", channel: CHANNEL, payload: utf8(text), ...more }));

Deno.test("own messages go first, and no program claims, lists or counts them", async () => {
  await using node = await openNode("agent");
  const { outbox, inbox, channels } = node.services;
  await node.send("hub", "lab");
  await say(node, "one");
  assert.deepEqual((await outbox.readerFor("hub").channels()).map(({ channel }) => channel), [CHANNEL, "lab"]);
  assert.equal((await outbox.readerFor("hub").backlog()).waiting, 1);
  assert.equal((await outbox.list({}, 10)).messages.length, 1);
  await loopBack(node);
  const status = await node.status();
  assert.deepEqual([status.outbox.pending, status.inbox.ready, status.channels.length], [1, 0, 1]);
  assert.deepEqual(channels.list().map(({ name }) => name), ["lab"]);
  assert.deepEqual((await outbox.list({ status: "acked" }, 10)).messages, []);
  assert.equal((await inbox.list({ channel: CHANNEL }, 10)).messages.length, 1);
  for (const channels of [undefined, [CHANNEL]]) {
    assert.deepEqual(await node.run(inbox.claim({ max: 9, waitMs: 0, leaseMs: 1000, channels })), []);
  }
});

Deno.test("a handler gets each peer's messages in order, and its failures hold up only that peer", async () => {
  await using node = await openNode("agent");
  const seen: string[] = [];
  const loop = node.services.local.own.handle(CHANNEL, async ({ from, attempt, chunks }) => {
    const text = new TextDecoder().decode(await collect(chunks()));
    seen.push(`${from} ${text} ${attempt}`);
    if (text === "poison") throw new Error("no");
    if (text === "malformed") throw new StowlineError("invalid_request", "no");
  });
  for (const text of ["first", "poison", "malformed", "last"]) await say(node, text);
  await loopBack(node, "a");
  await say(node, "other");
  await loopBack(node, "b");
  await node.time.pass(60_000);
  const retries = [2, 3, 4, 5].map((attempt) => `a poison ${attempt}`);
  assert.deepEqual(seen, ["a first 1", "a poison 1", "b other 1", ...retries, "a malformed 1", "a last 1"]);
  await node.run(Promise.resolve(loop[Symbol.asyncDispose]()));
});

Deno.test("own messages get into a store that turns programs away, and vanish when they expire", async () => {
  using _files = makeFilesInstant();
  await using node = await openNode("agent", { storage: { dir: "data", max_bytes: "2MB" } });
  const { outbox, local: { store: { db }, outbox: { upkeep } } } = node.services;
  await assert.rejects(async () => {
    for (;;) await node.send("hub", "lab", 1, new Uint8Array(8000));
  }, { code: "store_full" });
  await say(node, "x".repeat(8000), { ttlMs: 1000 });
  await node.time.pass(2000);
  await node.run(db.write((tx) => [upkeep.expire(tx), upkeep.prune(tx)]));
  assert.deepEqual((await outbox.list({ channel: CHANNEL }, 10)).messages, []);
});

Deno.test("what a peer understands is unknown until it says, and then follows its last word", async () => {
  await using node = await openNode("agent");
  const { inbox, local: { features } } = node.services;
  const after = async (announced: string[]) => {
    await node.run(inbox.writerFor("hub").features!.note(announced));
    return features.understands("hub", CHANNEL);
  };
  assert.equal(features.understands("hub", CHANNEL), "unknown");
  assert.deepEqual([await after(["batch", CHANNEL]), await after(["batch"])], ["yes", "no"]);
});
