import assert from "node:assert/strict";
import { randomBytes } from "../../src/base/bytes/bytes.ts";
import { decodeContent } from "../../src/base/message/content.ts";
import { sql } from "../../src/store/sql.ts";
import { type Boxes, openBoxes, range } from "../support/boxes.ts";
import { message, text, utf8 } from "../support/stores.ts";

const READINGS = range(0, 600).map((index) =>
  JSON.stringify({ device: `pump-${index % 7}`, count: index, values: Array(1 + index % 9).fill({ unit: "mm/s" }) })
);
const PLAIN_BYTES = READINGS.join("").length;

const sealedBytes = ({ store }: Boxes, table: string) =>
  store.db.reader.get(sql(`SELECT sum(length(sealed)) AS bytes FROM ${table}`, [], { bytes: "int" }))!.bytes;

/** Sends the payloads, and stores what the tunnel would read in the same node's inbox. */
async function pass({ outbox, inbox }: Boxes, payloads = READINGS.map(utf8)) {
  await outbox.send("app", payloads.map((payload) => message(payload, "lab")));
  const { messages } = await outbox.readerFor("hub").read("lab", 0, 1000, 1 << 20);
  await inbox.writerFor("hub").accept("lab", undefined, messages);
}

Deno.test("runs of readings are stored compressed, and come out whole however they are split", async () => {
  await using boxes = await openBoxes();
  await pass(boxes);
  for (const table of ["outbox", "inbox"]) assert(sealedBytes(boxes, table) < PLAIN_BYTES / 3, table);
  const taken: unknown[] = [];
  for (const max of [1, 50, 200, 1000]) {
    const claimed = await boxes.inbox.claim({ max, waitMs: 0, leaseMs: 1000 });
    taken.push(...claimed.map(({ payload }) => text(payload)));
    await boxes.inbox.ack(claimed.map(({ receipt }) => receipt));
  }
  assert.deepEqual(taken, READINGS);
});

Deno.test("a page of compressed runs keeps to its limit in plain bytes", async () => {
  await using boxes = await openBoxes();
  await pass(boxes);
  for (const maxBytes of [1000, 17_000, 18_000, 19_000, 20_000, 37_000, 38_000, 39_000]) {
    const [reader, read] = [boxes.outbox.readerFor("hub"), [] as unknown[]];
    for (let after = 0; after < READINGS.length;) {
      const { messages, hasMore } = await reader.read("lab", after, 1000, maxBytes);
      assert(messages.reduce((sum, { content }) => sum + content.length, 0) <= maxBytes);
      read.push(...messages.map(({ content }) => text(decodeContent(content).payload)));
      after = messages.at(-1)!.sequence;
      assert.equal(hasMore ?? false, after < READINGS.length);
    }
    assert.deepEqual(read, READINGS);
  }
});

Deno.test("runs stay plain where the channel says so, under a tight limit, and where it gains nothing", async () => {
  for (const how of ["compress", "channel limit", "quota", "random"]) {
    await using boxes = await openBoxes(how === "quota" ? 'max_bytes = "100MB"' : "");
    const policy = { compress: how !== "compress", max_bytes: how === "channel limit" ? 10_000_000 : null };
    await boxes.channels.add("lab", policy, "test");
    await pass(boxes, READINGS.map((reading) => how === "random" ? randomBytes(reading.length) : utf8(reading)));
    for (const table of ["outbox", "inbox"]) assert(sealedBytes(boxes, table) > PLAIN_BYTES, `${how}: ${table}`);
  }
});
