import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import type { BadLink } from "../../support/bad_link.ts";
import type { TestNode } from "../../support/lab.ts";

const digest = (payload) => createHash("sha256").update(payload).digest("hex");
const byChannel = (messages) => ({ ...Object.groupBy(messages, ({ channel }) => channel) });

/** Sends a batch whose lines take `channels` in turn, and returns what a consumer should get. */
export async function sendLines(from: TestNode, count: number, channels: string[], route: { to?: string } = {}) {
  const lines = Array.from({ length: count }, (_, index) => ({
    type: `reading.${index % 3}`,
    channel: channels[index % channels.length],
    payload: `Zoë ${index} ${"x".repeat(index % 200)}`,
    correlation_id: `c-${index}`,
    content_type: "text/plain",
    metadata: { bed: String(index % 7) },
  }));
  const receipts = await from.api.sendBatch(lines.map((line) => ({ ...line, ...route })));
  return lines.map((line, index) => ({ ...line, ...receipts[index], payload: digest(line.payload) }));
}

/** Sends messages of every shape that is stored or carried in its own way, and returns what a consumer should get. */
export async function sendEveryShape(from: TestNode, route: { to?: string } = {}) {
  const sent = [
    ...await sendLines(from, 600, ["a"], route),
    ...await sendLines(from, 100, ["a", "b", "c", "d", "e"], route),
  ];
  for (const [index, size] of [0, 1, 300, 300, 20_000, 65_536, 2_500_000, 300].entries()) {
    const payload = randomBytes(size);
    const heading = { type: "scan", channel: index % 2 ? "a" : "b", correlation_id: `lone-${index}` };
    const receipt = await from.api.send(payload, { ...heading, ...route }, { "content-type": "image/png" });
    sent.push({ ...heading, ...receipt, content_type: "image/png", metadata: {}, payload: digest(payload) });
  }
  return sent;
}

/** Takes exactly these messages from the inbox: each whole, once, and in the order of its channel. */
export async function assertReceives(node: TestNode, sent, request = {}) {
  const received = await node.api.receive(sent.length, request, 60_000);
  received.push(...await node.api.claim(request));
  const seen = received.map((message) => {
    const fields = Object.fromEntries(Object.keys(sent[0]).map((name) => [name, message[name]]));
    return { ...fields, payload: digest(Buffer.from(message.payload)) };
  });
  assert.deepEqual(byChannel(seen), byChannel(sent));
}

/** Has messages consumed at the far end, while the link swallows the acknowledgements that their sender waits for. */
export async function deliverUnacknowledged(from: TestNode, to: TestNode, link: BadLink, route: { to?: string } = {}) {
  await from.api.untilDrained();
  link.swallow = [route.to === undefined ? "down" : "up"];
  const sent = await sendLines(from, 20, ["unacknowledged"], route);
  await assertReceives(to, sent, { channel: "unacknowledged" });
  const { pending, in_flight, retryable } = (await from.api.status()).outbox;
  assert.equal(pending + in_flight + retryable, sent.length);
}

/** Lets bytes pass again, on new connections. */
export function mend(link: BadLink) {
  link.swallow = [];
  link.cut();
}
