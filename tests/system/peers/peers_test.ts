import assert from "node:assert/strict";
import { join } from "node:path";
import { sha256 } from "../../support/contracts/peers.ts";
import { ApiClient } from "../../support/api_client.ts";
import { makeClientCertificate } from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { LARGE } from "../../support/filled_store.ts";
import { utf8 } from "../../support/stores.ts";

const untilAnswers = (client: ApiClient, status: number) =>
  until(`the token gets ${status}`, async () => (await client.call("GET", "/v1/status")).status === status);

Deno.test("scopes and resources hold on every route and on the tunnel", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const limited = await hub.client("limited", "--scope", "admin", "--resource", "channel:ok,namespace:ok,provider:ok");
  const scopeless = await hub.client("scopeless", "--agent");

  await t.step("routes", async () => {
    await hub.run(["credential", "put", "ok", "secret"]);
    for (const name of ["ok", "no"]) {
      await agent.api.send(LARGE, { channel: name });
      const [{ payload_url, receipt }] = await hub.api.claim({ channel: name, wait_ms: 30_000 });
      const { message_id } = await hub.api.send("x", { channel: name, to: "scopeless" });
      const line = JSON.stringify({ type: "t", payload: "x", channel: name, to: "scopeless" });
      const routes = [
        ["POST", `/v1/messages?type=t&to=scopeless&channel=${name}`, "x"],
        ["POST", "/v1/messages/batch", line],
        ["GET", `/v1/messages/${message_id}`],
        ["POST", "/v1/inbox/claim", JSON.stringify({ channel: name })],
        ["GET", payload_url],
        ["PUT", `/v1/kv/${name}/k`, "v"],
        ["GET", `/v1/kv/${name}/k`],
        ["GET", `/v1/kv/${name}`],
        ["DELETE", `/v1/kv/${name}/k`],
        ["GET", `/v1/credentials/${name}`],
      ];
      for (const [method, path, body] of routes) {
        await scopeless.expect(403, method, path, body);
        const { status } = await limited.call(method, path, body);
        assert(name === "ok" ? status < 300 : status === 403, `${method} ${path}: ${status}`);
      }
      const streamed = await (await limited.fetch("/v1/messages/stream", { method: "POST", body: line })).json();
      assert.equal(streamed.code, name === "ok" ? undefined : "forbidden");
      assert.equal((await limited.settle("extend", [{ receipt }])).settled, name === "ok" ? 1 : 0);
      if (name === "ok") continue;
      for (const verb of ["nack", "ack"] as const) {
        assert.deepEqual(await limited.settle(verb, [{ receipt }]), { settled: 0, stale: 1 });
      }
    }
  });

  await t.step("a claim, the status and the metrics show only the peer's channels", async () => {
    await agent.api.send("hidden", { channel: "hidden" });
    await agent.api.untilDrained();
    assert.deepEqual(await limited.claim(), []);
    assert.deepEqual([(await limited.status()).inbox.ready, (await hub.api.status()).inbox.ready], [0, 1]);
    const shows = async (client: ApiClient) => (await (await client.fetch("/metrics")).text()).includes('"hidden"');
    assert.deepEqual([await shows(limited), await shows(hub.api)], [false, true]);
  });

  await t.step("the tunnel, in both directions", async () => {
    await agent.stop();
    await hub.api.send("queued before", { channel: "closed", to: "site" });
    await hub.api.send("allowed", { channel: "open", to: "site" });
    await hub.run(["peer", "update", "site", "--resource", "channel:open"]);
    await agent.start();
    await hub.api.expect(403, "POST", "/v1/messages?type=t&to=site&channel=closed", "x");
    await agent.api.send("allowed", { channel: "open" });
    for (const payload of ["small", LARGE]) {
      const { message_id } = await agent.api.send(payload, { channel: "closed" });
      await until("it is refused", async () => /may not use/.test((await agent.api.message(message_id)).reason));
    }
    assert.equal((await hub.api.receive(1, { channel: "open" }))[0].text, "allowed");
    assert.deepEqual(await hub.api.claim({ channel: "closed" }), []);
    assert.deepEqual((await agent.api.receive(1)).map(({ text }) => text), ["allowed"]);
    await hub.run(["peer", "update", "site", "--resource", ""]);
    assert.equal((await agent.api.receive(1))[0].text, "queued before");
  });
});

Deno.test("disabling, re-keying or removing a peer closes its tunnel and its long poll, and stops its upload", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  for (const verb of ["disable", "rotate-token", "remove"]) {
    const { token, join_token } = await hub.json(["peer", "add", verb, "--agent", "--scope", "admin"]);
    const agent = await (await lab.node(verb, ["agent", "--join", join_token])).start();
    await agent.api.untilConnected();
    const client = new ApiClient(hub.api.url, token);
    const poll = client.call("POST", "/v1/inbox/claim", JSON.stringify({ wait_ms: 120_000 }));
    const body = new TransformStream<Uint8Array>();
    const [upload, writer] = [client.call("PUT", "/v1/kv/n/k", body.readable), body.writable.getWriter()];
    await writer.write(utf8("begun in time"));
    await client.status();

    const changed = await hub.json(["peer", verb, verb]);
    assert.match((await poll).json.detail, /disabled, removed or replaced/);
    await writer.close();
    assert.equal((await upload).status, 401);
    await agent.api.untilConnected(false);
    if (verb !== "remove") {
      await agent.api.send(verb);
      await (verb === "disable" ? hub.run(["peer", "enable", verb]) : agent.run(["join", changed.join_token]));
      assert.equal((await hub.api.receive(1))[0].text, verb);
    }
    await agent.kill();
  }
});

Deno.test("an agent logs in with a client certificate, until its fingerprint is taken away", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  const { certPem, keyPem, fingerprint } = makeClientCertificate();
  const printed = `sha256 Fingerprint=${fingerprint.toUpperCase().match(/../g)!.join(":")}`;
  await hub.run(["peer", "add", "ward", "--agent", "--fingerprint", printed]);
  assert.match(
    (await hub.try(["peer", "add", "twin", "--agent", "--fingerprint", fingerprint])).stderr,
    /cannot share/,
  );
  const files = { ca: (await hub.run(["certificate", "show", "--pem"])).stdout, cert: certPem, key: keyPem };
  const fileArgs = Object.entries(files).flatMap(([name, pem]) => {
    Deno.writeTextFileSync(join(lab.dir, name), pem);
    return [`--${name}-file`, join(lab.dir, name)];
  });
  const url = `https://127.0.0.1:${hub.tunnelPort}`;
  const agent = await (await lab.node("site", ["agent", "--id", "site", "--url", url, ...fileArgs])).start();
  await agent.api.send("by certificate");
  assert.equal((await hub.api.receive(1))[0].from, "ward");
  await hub.run(["peer", "update", "ward", "--fingerprint", ""]);
  await agent.api.untilConnected(false);
});

Deno.test("[[peers]] reload on a change and on SIGHUP, and a broken edit keeps the last good ones", async () => {
  await using lab = new Lab();
  const entry = (name: string) => ({ peer_id: name, auth_token_hash: sha256(name), scopes: ["admin"] });
  const hub = await (await lab.hub({ peers: [entry("one")] })).start();
  const [one, two] = ["one", "two"].map((token) => new ApiClient(hub.api.url, token));
  const poll = one.call("POST", "/v1/inbox/claim", JSON.stringify({ wait_ms: 120_000 }));
  await one.status();
  assert.match((await hub.try(["peer", "disable", "one"])).stderr, /Change it there/);
  assert.deepEqual((await hub.json(["peer", "list"])).peers.map((p: { source: string }) => p.source), [
    "store",
    "config",
  ]);

  hub.configure({ peers: [entry("two")] });
  await untilAnswers(two, 200);
  assert.equal((await poll).status, 401);

  const good = Deno.readTextFileSync(hub.config);
  const edits = [
    [`${good}\n[[peers`, /line \d+/],
    [good.replace(sha256("two"), sha256(hub.api.token)), /cannot share a token/],
    [good, /^$/],
  ] as const;
  for (const [edit, warning] of edits) {
    Deno.writeTextFileSync(hub.config, edit);
    hub.process.signal("SIGHUP");
    await until(`the status says ${warning}`, async () => warning.test((await two.status()).warnings.join()));
  }
  assert.match(hub.log, /keeping the last good settings/);

  // Only a signal can cause more reloads than there were edits.
  const reloads = () => hub.log.split("reloaded the config").length;
  for (let count = 0; count < 3; count++) {
    const before = reloads();
    hub.process.signal("SIGHUP");
    await until("it has reloaded", () => reloads() > before);
  }
});
