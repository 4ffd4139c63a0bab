import assert from "node:assert/strict";
import { ApiClient } from "../../support/api_client.ts";
import { Lab } from "../../support/lab.ts";
import { RawRequest } from "../../support/raw_http.ts";
import { until } from "../../support/wait.ts";

const SEND = "/v1/messages?type=t";
const line = (payload: string) => `${JSON.stringify({ type: "t", payload })}\n`;
const textsOf = (messages: { text: string }[]) => messages.map(({ text }) => text);

Deno.test("the HTTP API", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ inbox: { max_attempts: 2 } });
  const { api } = agent;
  const sender = await agent.client("lab", "--scope", "messages:send", "--resource", "channel:default");
  const arrive = async (...lines: object[]) => {
    await api.sendBatch(lines);
    await api.untilDrained();
  };

  await t.step("a new peer works without a restart; no token is 401, and a missing scope or channel 403", async () => {
    await until("the node knows it", async () => (await sender.call("GET", "/v1/status")).status === 403);
    const routes = ["POST /v1/messages", "POST /v1/messages/batch", "POST /v1/messages/stream", "GET /v1/messages/x"];
    const forbidden = ["claim", "ack", "nack", "extend"].map((verb) => `POST /v1/inbox/${verb}`);
    forbidden.push("GET /v1/inbox/payload/x", "GET /v1/status");
    for (const [method, path] of [...routes, ...forbidden].map((route) => route.split(" "))) {
      const response = await fetch(api.url + path, { method });
      assert.deepEqual([response.status, (await response.json()).code], [401, "unauthorized"], path);
      assert.equal(response.headers.get("www-authenticate"), "Bearer");
    }
    for (const [method, path] of forbidden.map((route) => route.split(" "))) await sender.expect(403, method!, path!);
    await sender.expect(403, "POST", `${SEND}&channel=other`, "x");
    for (const path of ["/healthz", "/readyz"]) await new ApiClient(api.url, "").expect(200, "GET", path);
  });

  await t.step("errors are problem+json with a stable code", async () => {
    const cases = [
      [api, "POST", "/v1/messages", 400, "invalid_request", /needs a type/],
      [api, "POST", `${SEND}&chanel=a`, 400, "invalid_request", /nearest known one is channel/],
      [api, "POST", `${SEND}&ttl=soon`, 400, "invalid_request", /ttl must be/],
      [api, "POST", `${SEND}&channel=stowline.audit`, 400, "invalid_request", /reserved/],
      [api, "POST", `${SEND}&to=site`, 400, "invalid_request", /hub only/],
      [hub.api, "POST", SEND, 400, "invalid_request", /needs `to`/],
      [hub.api, "POST", `${SEND}&to=nobody`, 404, "not_found", /no agent/],
      [api, "GET", "/v1/messages/unknown", 404, "not_found", /no message/],
      [api, "GET", "/v2/nothing", 404, "not_found", /no route/],
      [api, "GET", "/v1/inbox/claim", 405, "method_not_allowed", /takes POST/],
      [api, "POST", "/v1/messages/batch", 400, "invalid_request", /empty/],
      [api, "POST", "/v1/inbox/ack", 400, "invalid_request", /receipts/],
    ] as const;
    for (const [client, method, path, status, code, detail] of cases) {
      const { headers, json, ...answer } = await client.call(method, path);
      assert.deepEqual([answer.status, json.status, json.code], [status, status, code], path);
      assert.equal(headers.get("content-type"), "application/problem+json");
      assert.match(json.detail, detail);
    }
    for (const body of ['{"max":1001}', '{"wait":1}', "[]"]) await api.expect(400, "POST", "/v1/inbox/claim", body);
  });

  await t.step("an idempotency key outlives delivery, refuses another body, and belongs to its peer", async () => {
    const key = { "idempotency-key": "order-1" };
    const racing = await Promise.all([1, 2, 3].map(() => api.call("POST", SEND, "one", key)));
    assert.deepEqual(racing.map(({ status }) => status).sort(), [200, 200, 202]);
    await api.untilDrained();
    assert.deepEqual(await api.expect(200, "POST", SEND, "one", key), racing[0]!.json);
    assert.equal((await api.expect(422, "POST", SEND, "two", key)).code, "idempotency_conflict");
    await sender.expect(202, "POST", SEND, "two", key);
    assert.deepEqual(textsOf(await hub.api.receive(2)), ["one", "two"]);
  });

  await t.step("a batch is all or nothing, names its bad line, and may be UTF-16 with CRLF", async () => {
    const { detail } = await api.expect(400, "POST", "/v1/messages/batch", `${line("lost")}\n{"type":"t"}`);
    assert.match(detail, /^Line 3: Give either payload/);
    const keyed = ["a", "b"].map((payload) => JSON.stringify({ type: "t", payload, idempotency_key: "k" }));
    assert.match((await api.expect(422, "POST", "/v1/messages/batch", keyed.join("\n\n"))).detail, /^Line 3: /);
    const taken = JSON.stringify({ type: "t", payload: "other", idempotency_key: "order-1" });
    assert.match((await api.expect(422, "POST", "/v1/messages/batch", line("lost") + taken)).detail, /^Line 2: /);
    const text = `\ufeff${line("Grüße")}\n{"type":"t","payload":{"id": 12345678901234567890, "1": 1.0}}\n` +
      '{"type":"t","payload_base64":"aGk=","correlation_id":"c","metadata":{"Ward":"3"}}';
    const utf16 = Uint16Array.from(text.replaceAll("\n", "\r\n"), (character) => character.charCodeAt(0));
    await api.expect(202, "POST", "/v1/messages/batch", new Uint8Array(utf16.buffer));
    const received = await hub.api.receive(3);
    assert.deepEqual(textsOf(received), ["Grüße", '{"id": 12345678901234567890, "1": 1.0}', "hi"]);
    assert.deepEqual([received[2].correlation_id, received[2].metadata], ["c", { Ward: "3" }]);
  });

  await t.step("a change to the key-value store is audited under its peer, without the value", async () => {
    await api.expect(204, "PUT", "/v1/kv/site/mode", "hush-hush");
    await api.expect(200, "GET", "/v1/kv/site/mode");
    await api.expect(204, "DELETE", "/v1/kv/site/mode");
    const entries = agent.sql("SELECT * FROM audit_log WHERE action LIKE 'kv.%' ORDER BY id");
    assert.deepEqual(entries.map(({ actor, action, subject }) => [actor, action, subject]), [
      ["peer:admin", "kv.put", "site/mode"],
      ["peer:admin", "kv.delete", "site/mode"],
    ]);
    assert(!JSON.stringify(entries).includes("hush"));
  });

  await t.step("a stream answers each line as it comes, and stores nothing after a bad one", async () => {
    using stream = await RawRequest.post(api, "/v1/messages/stream");
    await stream.chunk(line("first"));
    await stream.read(/"sequence"/);
    await stream.chunk(`${line("second")}nonsense\n${line("never")}`);
    assert.equal((await stream.read(/"Line 3: /)).match(/"message_id"/g)!.length, 2);
    await api.untilDrained();
    assert.deepEqual(textsOf(await hub.api.receive(2)), ["first", "second"]);
  });

  await t.step("a long poll ends when a message arrives, or empty when its time is up", async () => {
    assert.deepEqual(await hub.api.claim({ wait_ms: 20 }), []);
    const poll = hub.api.claim({ wait_ms: 600_000 });
    await hub.api.claim({ wait_ms: 600, channel: "quiet" });
    await api.send("woken");
    assert.deepEqual(textsOf(await poll), ["woken"]);
    assert.deepEqual(await hub.api.settle("ack", await poll), { settled: 1, stale: 0 });
    assert.deepEqual(await hub.api.settle("ack", await poll), { settled: 0, stale: 1 });
  });

  await t.step("a long poll whose caller has gone keeps no message from the next", async () => {
    {
      using poll = await RawRequest.post(hub.api, "/v1/inbox/claim", 36);
      // The body comes apart from the head, as Python's clients send it.
      await hub.api.claim({ wait_ms: 50 });
      await poll.write('{"wait_ms":600000,"lease_ms":600000}');
      await hub.api.status();
    }
    await hub.api.claim({ wait_ms: 600 });
    await arrive({ payload: "for the living" });
    assert.deepEqual((await hub.api.receive(1)).map(({ text, attempt }) => [text, attempt]), [["for the living", 1]]);
  });

  await t.step("a lease holds its lane and no other, until it runs out", async () => {
    await arrive({ payload: "a1", channel: "a" }, { payload: "a2", channel: "a" }, { payload: "b1", channel: "b" });
    const first = await hub.api.claim({ max: 1, channel: "a", lease_ms: 1 });
    await hub.api.settle("extend", first, { lease_ms: 600_000 });
    assert.deepEqual(textsOf(await hub.api.receive(1)), ["b1"]);
    await hub.api.settle("extend", first, { lease_ms: 20 });
    const again = await hub.api.claim({ max: 1, wait_ms: 30_000 });
    assert.deepEqual([again[0].text, again[0].attempt], ["a1", 2]);
    assert.deepEqual(await hub.api.settle("ack", first), { settled: 0, stale: 1 });
    await hub.api.settle("ack", again);
    assert.deepEqual(textsOf(await hub.api.receive(1)), ["a2"]);
  });

  await t.step("a nack counts an attempt unless it names a delay, and a dead letter can be replayed", async () => {
    await arrive({ payload: "poison" });
    for (const more of [{ retry_after_ms: 10 }, { retry_after_ms: 0 }, {}, { reason: "cannot read it" }]) {
      assert.equal((await hub.api.settle("nack", await hub.api.claim({ wait_ms: 30_000 }), more)).settled, 1);
    }
    assert.deepEqual((await hub.api.status()).inbox, { ready: 0, leased: 0, dead_letter: 1 });
    const { messages } = await hub.json(["inbox", "list", "--status", "dead_letter"]);
    assert.match(messages[0].reason, /2 attempts: cannot read it/);
    assert.deepEqual(await hub.json(["inbox", "retry"]), { retried: 1 });
    await hub.api.settle("nack", await hub.api.claim({ wait_ms: 30_000 }), { dead_letter: true });
    assert.deepEqual(await hub.json(["inbox", "purge"]), { purged: 1 });
  });

  await t.step("a restart frees a leased lane, and its receipts stay good until it is claimed again", async () => {
    await arrive({ payload: "a", channel: "a" }, { payload: "b", channel: "b" });
    const held = await hub.api.claim({ lease_ms: 600_000 });
    await hub.kill();
    await hub.start();
    assert.deepEqual(textsOf(await hub.api.claim({ channel: "b" })), ["b"]);
    assert.deepEqual(await hub.api.settle("ack", held), { settled: 1, stale: 1 });
  });

  await t.step("removing a peer ends its stream; SIGTERM ends polls and lets an upload finish", async () => {
    using stream = await RawRequest.post(sender, "/v1/messages/stream");
    await stream.read(/200 OK/);
    await agent.run(["peer", "remove", "lab"]);
    await stream.read(/"unauthorized"/);

    using poll = await RawRequest.post(api, "/v1/inbox/claim", 18);
    await poll.write('{"wait_ms":600000}');
    using upload = await RawRequest.post(api, SEND, 2_000_000);
    await upload.write(new Uint8Array(1_000_000));
    await until("the upload is under way", async () => (await api.status()).storage.spool_bytes > 0);
    agent.process.signal("SIGTERM");
    await poll.read(/\{"messages":\[\]\}/);
    await api.expect(503, "POST", SEND, "too late");
    await upload.write(new Uint8Array(1_000_000));
    await upload.read(/^HTTP\/1.1 202/);
    assert.equal((await agent.process.exited).code, 0);
    const logged = agent.log.trim().split("\n").map((text) => JSON.parse(text));
    assert(logged.every(({ time, level, message }) => Date.parse(time) && level && message));
    assert.equal(logged.at(-1).message, "node stopped");
  });
});
