import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { Webhook } from "standardwebhooks";
import { systemClock } from "../../../src/base/time/clock.ts";
import type { IntegrationHost, SinkMessage } from "../../../src/integrations/contract.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { retryAfterMs } from "../../../src/integrations/webhook/headers.ts";
import { create } from "../../../src/integrations/webhook/sink.ts";
import { until } from "../../support/wait.ts";
import { startReceiver, startTcp, WEBHOOK_SECRET } from "../support.ts";

const { signal } = new AbortController();
const LARGE = 16 << 20;

function sinkFor(port: number, more: Record<string, string> = {}) {
  const host = { clock: systemClock, vault: { get: () => Buffer.from(WEBHOOK_SECRET) } } as unknown as IntegrationHost;
  const settings = { url: `http://127.0.0.1:${port}/`, secret: "signing", ...more };
  const sink = create(setupOf({ name: "hook", type: "webhook-sink", enabled: true, settings }, host));
  return { ...sink, [Symbol.dispose]: () => sink.close!() };
}

function message(payload: Uint8Array = Buffer.from("x"), metadata = {}, id = "id"): SinkMessage {
  const heading = { type: "t", contentType: "", correlationId: "", metadata };
  async function* chunks() {
    for (let at = 0; at < payload.length; at += 100_000) yield payload.subarray(at, at + 100_000);
  }
  return {
    receipt: "r",
    id,
    from: "site",
    channel: "lab",
    sequence: 1,
    attempt: 1,
    heading,
    size: payload.length,
    chunks,
  };
}

Deno.test("each status has its meaning", async () => {
  let answer = new Response();
  await using receiver = startReceiver(() => answer);
  using sink = sinkFor(receiver.port);
  const kindOf = async (status: number, headers = {}) => {
    answer = new Response(null, { status, headers });
    return (await sink.deliver(message(), signal)).kind;
  };
  const expected = {
    taken: [200, 202, 204],
    later: [301, 307, 401, 405, 407, 421, 425, 429, 503],
    failed: [403, 404, 408, 410, 423, 500, 502, 504],
    refused: [400, 409, 413, 415, 422],
  };
  for (const [kind, statuses] of Object.entries(expected)) {
    for (const status of statuses) assert.equal(await kindOf(status), kind, String(status));
  }
  for (const status of [409, 413, 500]) assert.equal(await kindOf(status, { "retry-after": "0" }), "later");
});

Deno.test("Retry-After takes each form of an HTTP date", () => {
  for (const date of ["Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"]) {
    assert.equal(retryAfterMs(date, Date.UTC(1994, 10, 6, 8, 49)), 37_000);
  }
});

for (const connection of ["keep-alive", "close"]) {
  Deno.test(`an early 202 with Connection: ${connection} settles only once all is sent`, async () => {
    let bytes = 0;
    await using hasty = await startTcp((socket) => {
      socket.on("data", (part) => bytes += part.length).once("data", () => {
        socket.write(`HTTP/1.1 202 Accepted\r\nConnection: ${connection}\r\nContent-Length: 2\r\n\r\nok`);
      });
    });
    using sink = sinkFor(hasty.port);
    assert.equal((await sink.deliver(message(new Uint8Array(LARGE)), signal)).kind, "taken");
    await until("all of it has come", () => bytes > LARGE);
  });
}

Deno.test("an early 202 from a receiver that then reads no more settles nothing", async () => {
  for (const end of ["pause", "destroySoon"] as const) {
    await using deaf = await startTcp((socket) =>
      socket.once("data", () => {
        socket.write("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n");
        socket[end]();
      })
    );
    using sink = sinkFor(deaf.port, { timeout: "500ms" });
    assert.match((await sink.deliver(message(new Uint8Array(LARGE)), signal)).kind, /failed|unanswered/);
  }
});

Deno.test("interim answers are skipped, a hang-up is no answer, and another protocol is an outage", async () => {
  let reply = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.0 200 OK\r\n\r\nuntil the end";
  await using server = await startTcp((socket) => socket.once("data", () => socket.end(reply)));
  using sink = sinkFor(server.port);
  assert.equal((await sink.deliver(message(), signal)).kind, "taken");
  assert.equal(await sink.isAnswering!(signal), true);
  reply = "";
  assert.equal((await sink.deliver(message(), signal)).kind, "unanswered");
  assert.equal(await sink.isAnswering!(signal), false);
  reply = "220 mail ready\r\n";
  assert.equal((await sink.deliver(message(), signal)).kind, "later");
});

Deno.test("metadata keys that differ only in case all arrive", async () => {
  await using receiver = startReceiver();
  using sink = sinkFor(receiver.port);
  await sink.deliver(message(undefined, { Ward: "1", ward: "2", Bed: "3" }), signal);
  const { headers } = receiver.hits[0]!;
  assert.deepEqual(["%57ard", "ward", "bed"].map((key) => headers[`stowline-meta-${key}`]), ["1", "2", "3"]);
});

Deno.test("a batch is signed JSON Lines in the form of a claim", async () => {
  await using receiver = startReceiver();
  using sink = sinkFor(receiver.port, { batch: "10" });
  const payloads = [0, 1, 2, 3, 250_001].map((size) => randomBytes(size));
  const messages = payloads.map((payload, at) => message(payload, { name: 'Mü"\n😀' }, `m${at}`));
  for (const batch of [messages, messages, messages.slice(1)]) {
    assert.equal((await sink.batch!.deliver(batch, signal)).kind, "taken");
  }
  const { body, headers, text } = receiver.hits[0]!;
  new Webhook(WEBHOOK_SECRET).verify(Buffer.from(body), headers, { jsonParse: false });
  assert.equal(headers["content-type"], "application/x-ndjson");
  const lines = text.trimEnd().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual(lines.map((line) => line.payload_base64), payloads.map((payload) => payload.toString("base64")));
  const { message_id, from, channel, metadata, size, receipt } = lines[1];
  assert.deepEqual([message_id, from, channel, metadata, size, receipt], [
    "m1",
    "site",
    "lab",
    { name: 'Mü"\n😀' },
    1,
    undefined,
  ]);
  const [first, again, other] = receiver.hits.map((hit) => hit.headers["idempotency-key"]);
  assert(first === again && first !== other);
});
