import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { systemClock } from "../../../src/base/time/clock.ts";
import { openStream } from "../../../src/tunnel/agent/open_stream.ts";
import { makeCa, makeClientCertificate } from "../../support/certificates.ts";
import { ConsoleClient } from "../../support/console_client.ts";
import { idsOf } from "../../support/fill.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { scrape } from "../../support/scrape.ts";
import { until } from "../../support/wait.ts";
import { documented, startNginx, startSquid, writeProxyCertificate } from "./proxies.ts";

function untilOver(agent: TestNode, transport: string) {
  return until(`the tunnel is up over ${transport}`, async () => {
    const { tunnel } = await agent.api.status();
    return tunnel.connected && tunnel.transport === transport;
  });
}

function untilError(agent: TestNode, pattern: RegExp) {
  return until(`the link's error is ${pattern}`, async () => {
    const { last_error } = (await agent.api.status()).tunnel;
    return pattern.test(last_error) && last_error;
  });
}

async function exchange(hub: TestNode, agent: TestNode) {
  const payload = new Uint8Array(randomBytes(3_000_000));
  const sent = [await agent.api.send("small"), await agent.api.send(payload)];
  await hub.api.send(payload, { to: "site" });
  const received = await hub.api.receive(2);
  assert.deepEqual(idsOf(received), idsOf(sent));
  assert.equal(Buffer.compare(received[1].payload, payload), 0);
  assert.equal(Buffer.compare((await agent.api.receive(1))[0].payload, payload), 0);
}

Deno.test("behind an nginx without HTTP/2", async (t) => {
  await using lab = new Lab();
  const port = await reservePort();
  const hub = await lab.hub({ tunnel: { plaintext: true, url: `https://127.0.0.1:${port}` } });
  writeProxyCertificate(lab);
  const [agent] = await Promise.all([lab.agent(hub, { tunnel: { ca_file: "../ca.pem" } }), hub.start()]);
  const location = /location \/ \{[^}]*\}/.exec(documented("nginx", "proxy_pass"))![0]
    .replace("7443", String(hub.tunnelPort));
  const nginx = (location: string, http2 = "") =>
    startNginx(lab, port, `server { listen 127.0.0.1:${port} ssl ${http2}; ${location} }`);

  await t.step("status says what stops each transport, if the upgrade is dropped too", async () => {
    await using _ = await nginx(`location / { proxy_pass http://127.0.0.1:${hub.tunnelPort}; }`);
    await agent.start();
    await untilError(agent, /does not speak HTTP\/2.* Over WebSocket: .*drops the Upgrade header/);
  });

  await t.step("doctor names a certificate that is not trusted, and not the lack of HTTP/2", async () => {
    await using _ = await nginx(location);
    Deno.writeTextFileSync(`${lab.dir}/other-ca.pem`, makeCa().certPem);
    const stranger = await lab.agent(hub, { tunnel: { ca_file: "../other-ca.pem" } }, "stranger");
    const { stdout } = await stranger.try(["doctor"]);
    assert.match(stdout, /FAILED +tls .*certificate/);
    assert.doesNotMatch(stdout, /HTTP\/2/);
  });

  await t.step("the agent connects by itself, and all that shows a link names the transport", async () => {
    await using _ = await nginx(location);
    await untilOver(agent, "websocket");
    await exchange(hub, agent);
    assert.match((await agent.run(["status"])).stdout, /connected to \S+ over WebSocket/);
    assert.equal((await hub.api.status()).agents[0].transport, "websocket");
    await Promise.all([hub, agent].map(async (node) => {
      assert.match((await (await ConsoleClient.of(node)).page("")).text, /over WebSocket/);
    }));
    assert.equal((await scrape(agent.api))['stowline_tunnel_transport{transport="websocket"}'], 1);
    assert.equal((await scrape(hub.api))['stowline_agent_transport{agent="site",transport="websocket"}'], 1);
    assert.match((await agent.run(["doctor"])).stdout, /gRPC does not pass: .*HTTP\/2.* WebSocket passes\./);
  });

  await t.step("after a restart it starts with WebSocket, and goes back to gRPC once that passes", async () => {
    await agent.stop();
    const grpc = `if ($request_method = POST) { grpc_pass grpc://127.0.0.1:${hub.tunnelPort}; } }`;
    await using _ = await nginx(location.replace(/\}$/, grpc), "http2");
    await agent.start();
    await untilOver(agent, "grpc");
    assert.match(agent.process.stderr, /tunnel connected.*websocket[^]*gRPC passes again/);
    assert.doesNotMatch(agent.process.stderr, /tunnel down/);
    await agent.api.send("after");
    assert.equal((await hub.api.receive(1))[0].text, "after");
  });
});

Deno.test("on a hub's own port", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  writeProxyCertificate(lab);

  await t.step("a refused login causes no fallback", async () => {
    await hub.run(["peer", "disable", "site"]);
    await untilError(agent, /refused this agent/);
    await until("a new dial has been refused too", () => hub.log.includes("refused a tunnel"));
    await hub.run(["peer", "enable", "site"]);
    await untilOver(agent, "grpc");
    assert.doesNotMatch(agent.log + hub.log, /websocket/i);
  });

  await t.step("a client certificate logs in over WebSocket", async () => {
    const { certPem, keyPem, fingerprint } = makeClientCertificate();
    await hub.run(["peer", "add", "ward", "--agent", "--fingerprint", fingerprint]);
    const { transport } = await openStream({
      url: new URL(`https://127.0.0.1:${hub.tunnelPort}`),
      transport: "websocket",
      proxy: undefined,
      credentials: {
        certPem,
        keyPem,
        trust: [{ kind: "pin", fingerprints: [(await hub.json(["certificate", "show"])).fingerprint] }],
      },
      timeoutMs: 30_000,
      clock: systemClock,
      instance: "test",
      maxFrameBytes: 1000,
      onResponse: () => {},
    });
    transport.start({ heard() {}, frame() {}, unreadable() {}, ended() {} });
    await until("the hub knows who it is", () => /agent connected.*ward.*websocket/.test(hub.log));
    transport.close({ code: 0, message: "" });
  });

  await t.step("gRPC passes through Squid's CONNECT, and so does WebSocket once the config asks for it", async () => {
    const port = await reservePort();
    await using _ = await startSquid(lab, port, `http_port 127.0.0.1:${port}`);
    agent.configure({ tunnel: { proxy: `http://127.0.0.1:${port}`, transport: "websocket" } });
    await untilOver(agent, "websocket");
    await exchange(hub, agent);
    assert.match((await agent.run(["doctor"])).stdout, /grants a tunnel[^]*WebSocket passes\. gRPC passes\./);

    await hub.run(["peer", "disable", "site"]);
    await untilError(agent, /refused this agent's credentials \(UNAUTHENTICATED\)/);
    await hub.run(["peer", "enable", "site"]);
    await untilOver(agent, "websocket");
  });

  await t.step(
    "a Squid that inspects TLS is refused by the pin, and carries WebSocket once it is trusted",
    async () => {
      const port = await reservePort();
      await using _ = await startSquid(
        lab,
        port,
        `http_port 127.0.0.1:${port} ssl-bump generate-host-certificates=off tls-cert=${lab.dir}/cert.pem tls-key=${lab.dir}/key.pem
      ssl_bump bump all
      sslproxy_cert_error allow all
      ${documented("text", "http_upgrade_request_protocols")}`,
      );
      for (const transport of ["websocket", "auto"]) {
        await agent.stop();
        agent.configure({ tunnel: { proxy: `http://127.0.0.1:${port}`, transport } });
        await agent.start();
        await until("the certificate is refused", () => /tunnel down.*certificate/.test(agent.process.stderr));
        assert.doesNotMatch(agent.process.stderr, /tunnel connected|Over WebSocket/);
      }
      agent.configure({ tunnel: { ca_file: "../ca.pem", transport: "grpc" } });
      const { code, stdout } = await agent.try(["doctor"]);
      assert.equal(code, 1);
      assert.match(stdout, /gRPC does not pass.*WebSocket passes\. Set tunnel\.transport/);
      agent.configure({ tunnel: { transport: "auto" } });
      await untilOver(agent, "websocket");
      await exchange(hub, agent);
    },
  );
});
