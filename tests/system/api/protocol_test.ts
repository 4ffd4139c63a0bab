// What RFC 9110 and 9112 allow a client to do, and what clients do although they do not. In every case the answer and
// the store agree: what is refused is not stored, and what is stored is answered.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { rawClient } from "../../http/server/raw_client.ts";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const SEND = "POST /v1/messages?type=t";
const LINE = '{"type":"t","payload":"x"}\n';
const chunked = (body: string) => `${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`;

for (const isTls of [false, true]) {
  Deno.test(`HTTP/1.1 ${isTls ? "with" : "without"} TLS`, async (t) => {
    await using lab = new Lab();
    const hub = await lab.hub();
    const [agent] = await Promise.all([lab.agent(hub, { limits: { body_timeout: "1500ms" } }), hub.start()]);
    const ca = makeCa();
    if (isTls) {
      const { certPem, keyPem } = makeLeaf(ca);
      Deno.writeTextFileSync(join(agent.dir, "api.pem"), certPem);
      Deno.writeTextFileSync(join(agent.dir, "api.key"), keyPem, { mode: 0o600 });
      agent.configure({ api: { cert_file: "api.pem", key_file: "api.key" } });
    }
    await agent.start();

    const dial = () => rawClient(agent.apiPort, isTls ? ca.certPem : undefined);
    const head = (start: string, ...headers: string[]) =>
      [`${start} HTTP/1.1`, "Host: localhost", `Authorization: Bearer ${agent.api.token}`, ...headers, "\r\n"].join(
        "\r\n",
      );
    const post = (body: string, start = SEND, ...headers: string[]) =>
      head(start, ...headers, `Content-Length: ${body.length}`) + body;
    /** Sends it all, closes its half, and reads to the end. */
    const exchange = async (bytes: string, waitsForClose = false) => {
      using client = await dial();
      // Deno's TLS client does not close its half if a large write is still pending.
      await client.write(bytes);
      if (!waitsForClose) client.socket.end();
      await client.ended();
      return { statuses: client.statuses(), text: client.text() };
    };
    /** What has been stored since the last call. */
    const stored = async () => {
      assert.deepEqual((await exchange(post("the end"))).statuses, [202]);
      const messages = [];
      while (messages.at(-1)?.text !== "the end") messages.push(...await hub.api.receive(1));
      return messages.slice(0, -1);
    };
    const storedTexts = async () => (await stored()).map(({ text }) => text);

    await t.step("pipelined requests of every kind take effect in order", async () => {
      const bodies = Array.from({ length: 40 }, (_, index) => `${index} `.repeat(index % 7 === 1 ? 50_000 : 1));
      const forms = [
        (body: string) => post(body),
        (body: string) => head(SEND, "Transfer-Encoding: chunked") + chunked(body),
        (body: string) => post(JSON.stringify({ type: "t", payload: body }), "POST /v1/messages/batch"),
      ];
      using client = await dial();
      await client.write(bodies.map((body, index) => forms[index % 3]!(body)).join(""));
      assert.deepEqual(await client.answered(bodies.length), bodies.map(() => 202));
      assert.deepEqual(await storedTexts(), bodies);
      const { text } = await exchange(post("new", "PUT /v1/kv/n/k") + head("GET /v1/kv/n/k"));
      assert.match(text, /^HTTP\/1.1 204[^]*HTTP\/1.1 200[^]*\r\nnew$/);
    });

    await t.step("a flood of pipelined requests is answered to the last", async () => {
      const flood = "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n".repeat(5000);
      using client = await dial();
      client.write(post("before") + flood + post("after"));
      assert.deepEqual(await client.answered(5002), [202, ...Array(5000).fill(200), 202]);
      assert.deepEqual(await storedTexts(), ["before", "after"]);
    });

    await t.step("what is stored is answered, however much follows the last request", async () => {
      const rest = post("no").repeat(3000);
      assert.deepEqual((await exchange(post("a", SEND, "Connection: close") + rest, true)).statuses, [202]);
      assert.deepEqual((await exchange(post("b") + post("no", SEND, "Host: b") + rest, true)).statuses, [202, 400]);
      assert.deepEqual(await storedTexts(), ["a", "b"]);
    });

    await t.step("a request before bytes that are not HTTP is answered, and none after a close is stored", async () => {
      assert.deepEqual((await exchange(`${post("a")}${post("b")}nonsense\r\n\r\n${post("no")}`, true)).statuses, [
        202,
        202,
        400,
      ]);
      assert.deepEqual((await exchange(post("c", SEND, "Connection: close") + post("no"))).statuses, [202]);
      assert.deepEqual((await exchange(post("d") + post("cut off").slice(0, -1))).statuses, [202, 503]);
      assert.deepEqual(await storedTexts(), ["a", "b", "c", "d"]);
    });

    await t.step("a request whose meaning is in doubt is refused with the cause", async () => {
      const cases: [string, RegExp][] = [
        [`${head(SEND)}hello`, /Send Content-Length/],
        [head(SEND, "Content-Type: text/plain"), /Send Content-Length/],
        [`${head("PUT /v1/kv/n/k")}hello`, /Send Content-Length/],
        [`${head(SEND).replace("1.1", "1.0")}hello`, /Send Content-Length/],
        [`${head(SEND, "Connection: close")}hello`, /Send Content-Length/],
        [head(SEND, "Transfer-Encoding: gzip, chunked") + chunked("x"), /Transfer-Encoding/],
        [head(SEND, "Transfer-Encoding: gzip", "Transfer-Encoding: chunked") + chunked("x"), /Transfer-Encoding/],
        [`${head(SEND, "Transfer-Encoding: gzip")}x`, /Transfer-Encoding/],
        [head("POST /console/login", "Transfer-Encoding: gzip, chunked") + chunked("x"), /Transfer-Encoding/],
        [head(SEND, "Transfer-Encoding: chunked").replace("1.1", "1.0") + chunked("x"), /Transfer-Encoding/],
        [post(chunked("x"), SEND, "Transfer-Encoding: chunked"), /not a valid HTTP/],
        [post("x", SEND, "Content-Length: 2"), /not a valid HTTP/],
        [`${head(SEND, "Transfer-Encoding: chunked")}1\r\nx\r\nzz\r\n`, /valid chunks/],
        [post("x", SEND, "Content-Encoding: gzip"), /Content-Encoding/],
        [post(LINE, "POST /v1/messages/stream", "Content-Encoding: gzip"), /Content-Encoding/],
        [post("x", "PUT /v1/kv/n/k", "Content-Range: bytes 0-0/9"), /Content-Range/],
        [post("x", SEND, "Host: other"), /two host headers/],
        [post("x", SEND, "Authorization: Bearer other"), /two authorization headers/],
        [post("x").replace("localhost", "a b"), /Host header/],
        [post("x").replace("Host: localhost\r\n", ""), /Host header/],
        [post("x", `${SEND}&correlation_id=caf%E9`), /correlation_id is not UTF-8/],
        [post("x", `${SEND}&correlation_id=caf\xe9`), /not UTF-8|not a valid HTTP/],
      ];
      for (const [bytes, cause] of cases) {
        const { statuses, text } = await exchange(bytes);
        assert.deepEqual(statuses, [400], `${bytes}: ${text}`);
        assert.match(text, cause, bytes);
      }
      assert.deepEqual((await exchange(post("x", SEND, `Stowline-Meta-A: ${"a".repeat(200_000)}`))).statuses, [431]);
      assert.deepEqual(await storedTexts(), []);
      assert.match((await exchange(head("GET /v1/kv/n/k"))).text, /\r\nnew$/);
    });

    await t.step("the unusual forms that are valid are taken", async () => {
      const manyHeaders = Array.from({ length: 2500 }, (_, index) => `X${index}: y`);
      const requests = [
        head(SEND),
        post("absolute", "POST http://localhost/v1/messages?type=t"),
        post("old").replace("1.1", "1.0"),
        post("upgrade", SEND, "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"),
        `${head(SEND, "Transfer-Encoding: Chunked")}7;name=value\r\ntrailer\r\n0\r\nChecksum: 1\r\n\r\n`,
        post("identity", SEND, "Content-Encoding: Identity"),
        post("headers", `${SEND}&correlation_id=caf%C3%A9`, ...manyHeaders, "Stowline-Meta-Last: kept"),
      ];
      for (const bytes of requests) assert.deepEqual((await exchange(bytes)).statuses, [202], bytes.slice(0, 300));
      const messages = await stored();
      assert.deepEqual(messages.map(({ text }) => text), [
        "",
        "absolute",
        "old",
        "upgrade",
        "trailer",
        "identity",
        "headers",
      ]);
      assert.deepEqual([messages[6].correlation_id, messages[6].metadata], ["café", { last: "kept" }]);
    });

    await t.step("100 Continue comes only once the head has been accepted", async () => {
      const expecting = (start: string, length: number) =>
        head(start, "Expect: 100-continue", `Content-Length: ${length}`);
      const refused: [string, number][] = [
        [expecting(SEND, 1).replace(agent.api.token, "wrong"), 401],
        [expecting("POST /v1/inbox/ack", 1).replace(agent.api.token, "wrong"), 401],
        [expecting(`${SEND}&colour=red`, 1), 400],
        [expecting(SEND, 2 ** 40), 413],
        [expecting("POST /console/login", 2 ** 20), 413],
      ];
      for (const [bytes, status] of refused) {
        using client = await dial();
        await client.write(bytes);
        assert.deepEqual(await client.answered(1), [status]);
      }
      const accepted = [[SEND, "x", 202], ["POST /v1/messages/stream", LINE, 200], [
        "POST /console/login",
        "a=b",
        401,
      ]] as const;
      for (const [start, body, status] of accepted) {
        using client = await dial();
        await client.write(expecting(start, body.length));
        assert.equal((await client.answered(1))[0], 100);
        client.socket.end(body);
        await client.ended();
        assert.deepEqual(client.statuses(), [100, status]);
      }
      assert.deepEqual(await storedTexts(), ["x", "x"]);
    });

    await t.step("an upload that is slow and steady outlasts body_timeout", async () => {
      const piece = " ".repeat(1000);
      const upload = async (start: string) => {
        using client = await dial();
        await client.write(head(start, "Content-Length: 20000"));
        for (let count = 0; count < 20; count++) await client.write(piece).then(() => pause(100));
        return await client.answered(1);
      };
      const starts = [SEND, "PUT /v1/kv/n/slow", "POST /v1/inbox/claim", "POST /console/login"];
      assert.deepEqual(await Promise.all(starts.map(upload)), [[202], [204], [200], [401]]);
      assert.deepEqual(await storedTexts(), [piece.repeat(20)]);
    });

    await t.step(
      "a client that closes after one request, and reads only after its upload, gets its refusal",
      async () => {
        using client = await dial();
        client.socket.pause();
        assert.equal(
          await client.write(post("x".repeat(12e6), `${SEND}&colour=red`, "Connection: close")) ?? null,
          null,
        );
        client.socket.resume();
        await until("the refusal has come", () => client.text().includes("Unknown parameter"));
        await client.ended();
      },
    );
  });
}
