import assert from "node:assert/strict";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { ApiClient } from "../../support/api_client.ts";
import { Lab } from "../../support/lab.ts";
import { RawRequest } from "../../support/raw_http.ts";
import { until } from "../../support/wait.ts";

const MIB = 2 ** 20;
const SEND = "/v1/messages?type=t";
const BATCH = "/v1/messages/batch";
const STREAM = "/v1/messages/stream";
const LINE = '{"type":"t","payload":"x"}\n';

/** As Python's and Java's clients do: it writes more than any socket buffers, and only then reads. */
async function uploadThenRead(api: ApiClient, path: string, declared: boolean) {
  const [block, blocks] = [new Uint8Array(MIB).fill(0x78), 40];
  using request = await RawRequest.post(api, path, declared ? blocks * MIB : undefined);
  let outcome: unknown;
  (async () => {
    for (let index = 0; index < blocks; index++) await (declared ? request.write(block) : request.chunk(block));
    if (!declared) await request.chunk("");
  })().then(() => outcome = "written", (error) => outcome = error);
  assert.equal(await until("the upload has been written", () => outcome), "written");
  return await request.read(/"detail".*\}/);
}

Deno.test("limits on what is sent", async (t) => {
  await using lab = new Lab();
  const limits = { max_message_bytes: "2MiB", max_batch_bytes: "1MiB", max_line_bytes: "64KiB", max_batch_messages: 5 };
  const agent = await (await lab.agent(await lab.hub(), { limits })).start();
  const { api } = agent;
  const refusal = async (status: number, path: string, body: string | Uint8Array, headers = {}) =>
    (await api.expect(status, "POST", path, body, headers)).detail;

  await t.step("the sender of a large upload gets to read its refusal", async () => {
    for (const declared of [true, false]) {
      assert.match(await uploadThenRead(api, SEND, declared), /^HTTP\/1.1 413.*limits\.max_message_bytes/s);
      assert.match(await uploadThenRead(api, BATCH, declared), /^HTTP\/1.1 413.*limits\.max_(batch|line)_bytes/s);
    }
    assert.match(await uploadThenRead(api, STREAM, false), /"too_large".*Line 1: .*limits\.max_line_bytes/);
    assert.match(await refusal(413, SEND, new Uint8Array(40 * MIB)), /2 MiB/);
  });

  await t.step("a declared size is refused before any of the body has come", async () => {
    using request = await RawRequest.post(api, SEND, 2 ** 40);
    assert.match(await request.read(/\}/), /^HTTP\/1.1 413/);
  });

  await t.step("batch, line, metadata, type and JSON depth", async () => {
    const nested = (depth: number) => `{"type":"t","payload":${"[".repeat(depth - 1)}${"]".repeat(depth - 1)}}`;
    assert.match(await refusal(413, BATCH, LINE.repeat(6)), /limits\.max_batch_messages/);
    assert.match(await refusal(413, BATCH, `${LINE}\n${"x".repeat(65_537)}`), /^Line 3: .*limits\.max_line_bytes/);
    assert.match(await refusal(413, SEND, "x", { "stowline-meta-k": "v".repeat(32_768) }), /max_metadata_bytes/);
    const metadata = Object.fromEntries(Array.from({ length: 257 }, (_, index) => [`k${index}`, ""]));
    assert.match(await refusal(413, BATCH, JSON.stringify({ type: "t", payload: "", metadata })), /256 entries/);
    assert.match(await refusal(413, SEND + "t".repeat(1024), "x"), /1024 characters/);
    assert.match(await refusal(400, BATCH, LINE + nested(65)), /^Line 2: .*64 deep/);
    assert.match(await refusal(413, "/v1/inbox/ack", " ".repeat(MIB + 1)), /1 MiB/);
    const tooLarge = await agent.try(["send", "--type", "t"], { stdin: new Uint8Array(2 * MIB + 1) });
    assert.deepEqual([tooLarge.code, /limits\.max_message_bytes/.test(tooLarge.stderr)], [1, true]);
    assert.equal((await api.status()).outbox.pending, 0);

    // Exactly at each limit, it is taken.
    await api.send(new Uint8Array(2 * MIB), {}, { "stowline-meta-k": "v".repeat(32_767) });
    await api.expect(202, "POST", BATCH, LINE.repeat(4) + nested(64));
  });
});

Deno.test("a full store, slow senders, failed logins and too many requests", async (t) => {
  await using lab = new Lab();
  const limits = { body_timeout: "500ms", failed_logins_per_minute: 3, max_requests: 3 };
  const hub = await lab.hub({ limits, storage: { max_bytes: "16MiB" } });
  await hub.run(["peer", "add", "site", "--agent"]);
  const { api } = await hub.start();
  const send = `${SEND}&to=site`;

  await t.step("the sender of a large upload gets to read its 507, and the room comes back", async () => {
    for (const declared of [true, false]) {
      assert.match(await uploadThenRead(api, send, declared), /^HTTP\/1.1 507.*retry-after: 5.*"store_full"/is);
    }
    await api.send("x", { to: "site" });
  });

  await t.step("a body that stalls or trickles gets 408, and is not stored", async () => {
    using stalled = await RawRequest.post(api, send, 10);
    await stalled.write("12345");
    using trickling = await RawRequest.post(api, send);
    const timer = setInterval(() => trickling.chunk("x").catch(() => {}), 50);
    const answers = await Promise.all([stalled.read(/\}/), trickling.read(/\}/)]).finally(() => clearInterval(timer));
    for (const answer of answers) assert.match(answer, /^HTTP\/1.1 408.*limits\.body_timeout/s);
    assert.equal((await api.status()).outbox.pending, 1);
  });

  await t.step("failed logins get 429, and a good token from the same address goes on working", async () => {
    const stranger = new ApiClient(api.url, "wrong");
    for (let count = 0; count < 3; count++) await stranger.expect(401, "GET", "/v1/status");
    const { status, headers } = await stranger.call("GET", "/v1/status");
    assert.deepEqual([status, headers.get("retry-after")], [429, "60"]);
    await api.status();
  });

  await t.step("open streams are bounded, and free their place when they are cut off", async () => {
    for (let round = 0; round < 2; round++) {
      using open = new DisposableStack();
      for (let count = 0; count < 3; count++) {
        await until(
          "a stream is let in",
          async () => /^HTTP\/1.1 200/.test(await open.use(await RawRequest.post(api, STREAM)).read(/\r\n\r\n/)),
        );
      }
      assert.match((await api.expect(503, "POST", STREAM, "")).detail, /limits\.max_requests/);
    }
  });

  await t.step("requests under way are bounded, but the health check is still answered", async () => {
    using polls = new DisposableStack();
    await until("the node is busy", async () => {
      await polls.use(await RawRequest.post(api, "/v1/inbox/claim", 17)).write('{"wait_ms":60000}');
      return (await api.call("GET", "/v1/status")).status === 503;
    });
    await api.expect(200, "GET", "/healthz");
  });
});

Deno.test("limits on the tunnel's port: connections and failed logins", async () => {
  await using lab = new Lab();
  const hub = await lab.hub({ limits: { max_connections: 4, failed_logins_per_minute: 1 } });
  const { token } = await hub.json(["peer", "add", "ward", "--agent"]);
  await hub.start();
  await using agent = GrpcPeer.agent(hub.tunnelPort, { token: "wrong" });
  assert.match((await agent.untilEvent("end")).details!, /unknown/);
  agent.dial();
  assert.match((await agent.untilEvent("end", 2)).details!, /Too many failed logins/);
  agent.configure({ token });
  agent.dial();
  await agent.untilEvent("open");

  using open = new DisposableStack();
  const connect = async () => open.use(await Deno.connect({ hostname: "127.0.0.1", port: hub.tunnelPort }));
  for (let count = 0; count < 3; count++) await connect();
  assert.equal(await (await connect()).read(new Uint8Array(1)).catch(() => null), null);
  await until("it is logged", () => hub.log.includes("limits.max_connections"));
  assert.equal((await agent.deliver("a", "x")).status, "ASAccepted");
});

Deno.test("limits on the API's port: connections, and headers that never end", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub({ limits: { max_connections: 2, body_timeout: "3s" } })).start();
  const stall = async () => {
    const connection = await Deno.connect({ hostname: "127.0.0.1", port: hub.apiPort });
    await connection.write(new TextEncoder().encode("GET /healthz HTTP/1.1\r\n")).catch(() => {});
    return { answer: new Response(connection.readable).text().catch(() => "") };
  };
  const stalled = [await stall(), await stall(), await stall()];
  const answers = await Promise.all(stalled.map(({ answer }) => answer));
  assert.deepEqual(answers.map((text) => text.slice(0, 12)), ["HTTP/1.1 408", "HTTP/1.1 408", ""]);
  await until("there is room again", () => hub.api.expect(200, "GET", "/healthz"));
});
