import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { TLSSocket } from "node:tls";
import { Webhook } from "standardwebhooks";
import { makeCa, makeLeaf, makeV1Certificate } from "../../support/certificates.ts";
import { startHttpProxy } from "../../support/http_proxy.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import {
  add,
  deadLetterReasons,
  type Hit,
  setArgs,
  startReceiver,
  startTcp,
  untilInboxEmpty,
  untilState,
  WEBHOOK_SECRET,
} from "../../integrations/support.ts";

const verify = (secret: string, { body, headers }: Hit) =>
  new Webhook(secret).verify(Buffer.from(body), headers, { jsonParse: false });

Deno.test("webhook sink", async (t) => {
  await using lab = new Lab();
  // With one attempt, any retry that was counted would make a dead letter.
  const { hub, agent } = await lab.pair({ inbox: { max_attempts: 1 } });
  let answer = (_hit: Hit) => new Response();
  await using receiver = startReceiver((hit) => answer(hit));
  const taken = async (count: number) => {
    await until(`${count} requests have come`, () => receiver.hits.length >= count);
    await untilInboxEmpty(hub);
    return receiver.hits.splice(0);
  };
  const update = (settings: Record<string, string>) => hub.run(["integration", "update", "hook", ...setArgs(settings)]);
  await hub.run(["credential", "put", "signing", "-"], { stdin: `${WEBHOOK_SECRET}\r\n` });
  await hub.run(["credential", "put", "login", "-"], { stdin: "Bearer abc\n" });
  const url = `http://127.0.0.1:${receiver.port}/in?token=t0ps3cret`;
  await add(hub, "hook", "webhook-sink", { url, secret: "signing", authorization: "login", channel: "default,other" });

  await t.step("posts the exact bytes, signed, with their heading", async () => {
    const metadata = { "wa rd": "3\r\nX-Evil: ü%" };
    const [sent] = await agent.api.sendBatch([{ payload: "{}", content_type: "application/fhir+json", metadata }]);
    const large = randomBytes(2_500_000);
    await agent.api.send(large);
    await agent.api.send(new Uint8Array(0));
    const hits = await taken(3);
    for (const hit of hits) verify(WEBHOOK_SECRET, hit);
    assert.deepEqual(hits.map(({ body }) => body.length), [2, large.length, 0]);
    assert(large.equals(hits[1]!.body));
    const { headers, path } = hits[0]!;
    assert.equal(path, "/in?token=t0ps3cret");
    assert.equal(headers["content-type"], "application/fhir+json");
    assert.equal(headers.authorization, "Bearer abc");
    assert.equal(headers["stowline-message-id"], sent.message_id);
    assert.equal(headers["stowline-from"], "site");
    assert.equal(decodeURIComponent(headers["stowline-meta-wa%20rd"]!), metadata["wa rd"]);
    assert.equal(new Set(hits.map(({ headers }) => headers["idempotency-key"])).size, 3);
  });

  await t.step("waits out what is not the message's fault, in order and under one key", async () => {
    const statuses = [401, 403, 404, 408, 500, 503, 307, 429];
    answer = () => {
      const status = statuses.shift() ?? 204;
      return new Response(null, {
        status,
        headers: { location: "/elsewhere", ...status === 429 && { "retry-after": "1" } },
      });
    };
    await agent.api.sendBatch([{ payload: "first" }, { payload: "second" }]);
    const hits = await taken(10);
    assert.deepEqual(hits.map(({ text }) => text), [...Array(9).fill("first"), "second"]);
    assert.equal(new Set(hits.slice(0, 9).map(({ path, headers }) => path + headers["idempotency-key"])).size, 1);
    assert(hits[8]!.atMs - hits[7]!.atMs >= 990, "Retry-After is honoured");
  });

  await t.step("any other 4xx makes a dead letter, and lets the next pass", async () => {
    answer = ({ text }) => text === "bad" ? new Response("no patient Mustermann", { status: 422 }) : new Response();
    await agent.api.sendBatch([{ payload: "bad" }, { payload: "good" }]);
    assert.deepEqual((await taken(2)).map(({ text }) => text), ["bad", "good"]);
    assert.deepEqual(await deadLetterReasons(hub), ["The webhook answered 422: no patient Mustermann"]);
  });

  await t.step("one channel's trouble holds up no other, and a new secret needs no restart", async () => {
    const next = `whsec_${randomBytes(32).toString("base64")}`;
    answer = (hit) => {
      try {
        if (hit.text === "held") verify(next, hit);
        return new Response();
      } catch {
        return new Response(null, { status: 401 });
      }
    };
    await agent.api.send("held");
    await untilState(hub, "hook", "failing", /answered 401/);
    await agent.api.send("free", { channel: "other" });
    await until("the other channel is served", () => receiver.hits.some(({ text }) => text === "free"));
    await hub.run(["credential", "put", "signing", "-"], { stdin: next });
    await taken(3);
    await untilState(hub, "hook", "running");
    answer = () => new Response();
  });

  await t.step("an answer that comes before a large body has been read counts", async () => {
    await using hasty = await startTcp((socket) =>
      socket.once("data", () => socket.pause().write("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n"))
    );
    await update({ url: `http://127.0.0.1:${hasty.port}/` });
    await until("it has started again", () => hub.log.split("integration started").length === 4);
    await agent.api.send(new Uint8Array(12_000_000));
    await until("it is a dead letter", async () => (await hub.api.status()).inbox.dead_letter === 2);
  });

  await t.step("a server that says nothing, or not HTTP, is an outage", async () => {
    let babble = false;
    await using odd = await startTcp((socket) => babble && socket.end("220 mail ready\r\n"));
    await update({ url: `http://127.0.0.1:${odd.port}/`, timeout: "300ms" });
    await until("it has started again", () => hub.log.split("integration started").length === 5);
    await agent.api.send("patient");
    await untilState(hub, "hook", "failing", /did not answer within/);
    babble = true;
    await untilState(hub, "hook", "failing", /gave no HTTP answer/);
  });

  await t.step("TLS passes the certificate guard first, also through a proxy", async () => {
    const ca = makeCa();
    const [v1, leaf] = [makeV1Certificate(ca), makeLeaf(ca, { names: ["lis.test"] })];
    const ca_file = join(lab.dir, "ca.pem");
    Deno.writeTextFileSync(ca_file, ca.certPem);
    let leaked = 0;
    await using old = await startTcp((socket) => {
      new TLSSocket(socket, { isServer: true, cert: v1.certPem, key: v1.keyPem })
        .on("data", () => leaked++).on("error", () => {});
    });
    await update({ url: `https://127.0.0.1:${old.port}/`, ca_file, timeout: "30s" });
    await untilState(hub, "hook", "failing", /v1|version 1/);
    assert.equal(leaked, 0);

    await using proxy = await startHttpProxy({ auth: { user: "me", password: "hunter2" } });
    await using secure = startReceiver(undefined, { cert: leaf.certPem, key: leaf.keyPem });
    await update({ url: `https://lis.test:${secure.port}/`, proxy: proxy.url.href, ca_file: "" });
    await untilState(hub, "hook", "failing", /ca_file/);
    assert.equal(secure.hits.length, 0);
    await update({ ca_file });
    await untilInboxEmpty(hub);
    assert.deepEqual(secure.hits.map(({ text, headers }) => [text, headers.host]), [[
      "patient",
      `lis.test:${secure.port}`,
    ]]);
    assert.doesNotMatch((await hub.run(["integration", "show", "hook"])).stdout, /hunter2/);

    await hub.stop();
    await update({ proxy: "" });
    await hub.start({ env: { HTTPS_PROXY: proxy.url.href } });
    await agent.api.send("by the environment's proxy");
    await until("the proxy has passed it on", () => secure.hits.length === 2);
    await hub.stop();
  });
  assert.doesNotMatch(hub.log, /t0ps3cret|Mustermann|hunter2|whsec_/);

  await t.step(
    "in batches, a receiver that refuses everything costs three messages, and a bad one only itself",
    async () => {
      await hub.start();
      await hub.run(["inbox", "purge", "--status", "dead_letter"]);
      const accepted: string[] = [];
      let broken = true;
      await using bulk = startReceiver(({ text }) => {
        const payloads = text.trimEnd().split("\n").map((line) => atob(JSON.parse(line).payload_base64));
        if (broken || payloads.includes("150")) return new Response("no", { status: 400 });
        accepted.push(...payloads);
        return new Response();
      });
      await add(hub, "bulk", "webhook-sink", { url: `http://127.0.0.1:${bulk.port}/`, channel: "bulk", batch: 100 });
      const payloads = Array.from({ length: 300 }, (_, at) => String(at));
      await agent.api.sendBatch(payloads.map((payload) => ({ payload, channel: "bulk" })));
      await untilState(hub, "bulk", "failing", /answered 400\. After 3 refusals/);
      broken = false;
      await until("the last one has come", () => accepted.includes("299"));
      assert.deepEqual(accepted, payloads.slice(3).filter((payload) => payload !== "150"));
      assert.deepEqual(await deadLetterReasons(hub), Array(4).fill("The webhook answered 400: no"));
      await untilState(hub, "bulk", "running");
    },
  );
});
