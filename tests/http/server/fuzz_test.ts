// Generated requests, mostly damaged, go to our server and to a bare `node:http`. Ours agrees, or is the stricter.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { createServer } from "node:http";
import { type AddressInfo, connect } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import type { Caller } from "../../../src/http/server/handler.ts";
import type { RequestHead } from "../../../src/http/server/head.ts";
import { PlainSends } from "../../../src/http/server/plain_send.ts";
import { plainJson, toResponse } from "../../../src/http/server/responses.ts";
import { ApiServer } from "../../../src/http/server/server.ts";
import { quietRuntime } from "../../support/in_process.ts";
import { FUZZED } from "../../support/properties.ts";

const ODD_HEADERS = [
  "Transfer-Encoding: chunked",
  "Content-Length: 1",
  "Connection: close",
  "Connection: keep-alive",
  "Host: y",
  "Expect: 100-continue",
  "Content-Type: text/plain",
  "Authorization: Bearer k",
  "Stowline-Meta-A: b c",
  "stowline-meta-a: d",
  "Stowline-Meta-B:",
  "Stowline-Meta-C: \xe9",
  " folded",
];
const anyPiece = fc.constantFrom("", "\r\n", "\r\n\r\n", ..."\r\n \t\0:,;#%?+-019aZ\x7f\x85\xa0\xff");
const anyRequest = fc.record({
  headers: fc.array(fc.constantFrom(...ODD_HEADERS), { maxLength: 2 }),
  body: fc.constantFrom("", "x", "body", "1\r\nx\r\n0\r\n\r\n", "POST /v1/messages?inner HTTP/1.1\r\nHost: x\r\n\r\n"),
  edits: fc.array(fc.tuple(fc.noBias(fc.nat(999)), fc.nat(1), anyPiece), { maxLength: 2 }),
}).map(({ headers, body, edits }) => {
  const lines = [
    "POST /v1/messages?type=t HTTP/1.1",
    "Host: x",
    ...headers,
    `Content-Length: ${body.length}`,
    "",
    body,
  ];
  return edits.reduce((text, [place, removed, piece]) => {
    const at = place % (text.length + 1);
    return text.slice(0, at) + piece + text.slice(at + removed);
  }, lines.join("\r\n"));
});

/** All of a request that a route can see. */
function summary(url: string, headers: Iterable<[string, unknown]>, body: Uint8Array) {
  const escaped = url.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  return { url: escaped, headers: Object.fromEntries(headers), body: Buffer.from(body).toString("latin1") };
}

/** Sends the pieces, and returns all that is answered until the server closes. */
async function exchange(port: number, pieces: string[]) {
  const socket = connect({ host: "127.0.0.1", port, noDelay: true });
  let text = "";
  socket.on("data", (bytes) => text += bytes).on("error", () => {});
  const closed = new Promise((resolve) => socket.on("close", resolve));
  for (const piece of pieces) {
    await new Promise((resolve) => socket.write(piece, "latin1", resolve));
    await nextTurn();
  }
  socket.end();
  await closed;
  return text;
}

/** A server that takes whatever `node:http` can parse. */
async function bareServer() {
  const reading: Promise<ReturnType<typeof summary> | undefined>[] = [];
  const server = createServer({ requireHostHeader: false }, (message, response) => {
    const chunks: Buffer[] = [];
    message.on("data", (chunk) => chunks.push(chunk)).on("error", () => {});
    reading.push(
      new Promise((resolve) => {
        message.socket.on("close", () => resolve(undefined));
        message.on("end", () => {
          resolve(summary(message.url!, Object.entries(message.headers), Buffer.concat(chunks)));
          response.end();
        });
      }),
    );
  });
  server.on("connection", (socket) => socket.setMaxListeners(0)).on("clientError", (_, socket) => socket.end());
  Object.assign(server, { httpAllowHalfOpen: true });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    async parse(text: string) {
      await exchange((server.address() as AddressInfo).port, [text]);
      return (await Promise.all(reading.splice(0))).filter((request) => request !== undefined);
    },
    [Symbol.dispose]: () => void server.close(),
  };
}

Deno.test("fuzz: what the short cut takes, node:http reads in the same way", async () => {
  using bare = await bareServer();
  let taken = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(anyRequest, { minLength: 1, maxLength: 6 }), async (texts) => {
      // One reader for them all, since it remembers the last head.
      const sends = new PlainSends();
      for (const text of texts) {
        const request = sends.read(Buffer.from(text, "latin1"));
        if (!request) continue;
        taken++;
        assert.deepEqual([summary(request.url, request.headers, request.arrived)], await bare.parse(text));
      }
    }),
    FUZZED,
  );
  assert(taken >= FUZZED.numRuns / 4, `only ${taken} were taken`);
});

Deno.test("fuzz: the server stores only what node:http reads, in order, and answers all that it stores", async () => {
  using bare = await bareServer();
  const stored: ReturnType<typeof summary>[] = [];
  const send = async ({ url, headers }: RequestHead, { body }: Caller) => {
    const bytes = await body.bytes({ maxBytes: 1000, advice: "" });
    await nextTurn();
    stored.push(summary(url, headers, bytes));
    return plainJson("{}", 202);
  };
  const notFound = () => Promise.resolve(toResponse(plainJson("{}", 404)));
  const limits = { body_timeout: 30_000, max_metadata_bytes: 1024, max_connections: 100, max_requests: 100 };
  const handler = { sendMessage: send, sendBatch: send, handle: notFound };
  const server = new ApiServer(handler, undefined, { ...quietRuntime(), limits: limits as never });
  const { port } = await server.listen({ host: "127.0.0.1", port: 0 });
  await using _stop = { [Symbol.asyncDispose]: () => server.stop() };

  let total = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(anyRequest, { minLength: 1, maxLength: 3 }), fc.nat(200), async (texts, cut) => {
      stored.length = 0;
      const pieces = texts.flatMap((text) => [text.slice(0, cut), text.slice(cut)]).filter((piece) => piece !== "");
      const answers = await exchange(port, pieces);
      assert.equal(answers.match(/HTTP\/1\.1 202 /g)?.length ?? 0, stored.length, answers);
      const parsed = (await bare.parse(texts.join(""))).map((request) => JSON.stringify(request));
      let place = 0;
      for (const request of stored) {
        place = parsed.indexOf(JSON.stringify(request), place) + 1;
        assert(place > 0, `${JSON.stringify(request)} is not next in ${parsed}`);
      }
      total += stored.length;
    }),
    FUZZED,
  );
  assert(total >= FUZZED.numRuns / 4, `only ${total} were stored`);
});
