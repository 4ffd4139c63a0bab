import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { once } from "node:events";
import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:http2";
import { join } from "node:path";
import { makeCertificate, makeExpiredLeaf } from "../../support/certificates.ts";
import { startHttpProxy } from "../../support/http_proxy.ts";
import { Lab, type RunOptions, TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";

// Too long to be put in a query, so the lookup fails without asking any server.
const NO_SUCH_NAME = `${"x".repeat(64)}.invalid`;

function contents(dir: string) {
  return readdirSync(dir, { recursive: true, encoding: "utf8" }).sort().map((name) => {
    const path = join(dir, name);
    return [name, statSync(path).mode, statSync(path).isFile() && hash("sha256", readFileSync(path))];
  });
}

async function diagnose(node: TestNode, args: string[] = [], options?: RunOptions) {
  const { code, stdout } = await node.try(["doctor", "--json", ...args], options);
  const report = JSON.parse(stdout);
  assert.equal(code, report.ok ? 0 : 1);
  const outline = report.steps.map(({ step, status }: Record<string, string>) => `${step}:${status}`).join(" ");
  return { ...report, outline };
}

Deno.test("doctor", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const [agent] = await Promise.all([lab.agent(hub), hub.start()]);
  let copies = 0;
  const copyOf = (node: TestNode) => {
    const copy = new TestNode(lab, join(lab.dir, `copy-${++copies}`), node.apiPort);
    cpSync(node.dir, copy.dir, { recursive: true });
    return copy;
  };
  const fails = (name: string, step: string, message: RegExp, spoil: (node: TestNode) => unknown, original = agent) =>
    t.step(`names ${name}, and changes nothing`, async () => {
      const node = copyOf(original);
      await spoil(node);
      const before = contents(node.dir);
      const { failed, steps } = await diagnose(node, ["--timeout", "20s"]);
      assert.match(steps.at(-1).detail, message);
      assert.equal(failed, step);
      assert.deepEqual(contents(node.dir), before);
    });
  const key = (node: TestNode) => join(node.dir, "master.key");
  const tunnel = (tunnel: Record<string, unknown>) => (node: TestNode) => node.configure({ tunnel });
  const closedPort = await reservePort();

  await fails("a misspelt key", "config", /heartbeet.*tunnel\.heartbeat/, tunnel({ heartbeet: "1s" }));
  await fails("a missing CA file", "config", /correct tunnel\.ca_file/, tunnel({ ca_file: "ca.pem" }));
  await fails("a missing key", "key", /does not exist\. Put this node's key/, (node) => Deno.removeSync(key(node)));
  await fails("a readable key", "key", /mode 0644.*chmod 600/, (node) => Deno.chmodSync(key(node), 0o644));
  await fails("another's key", "database", /does not open/, (node) => Deno.copyFileSync(key(hub), key(node)));
  await fails("a damaged database", "database", /restore a backup/, ({ database }) => {
    Deno.writeFileSync(database, Deno.readFileSync(database).fill(0x55, 8192, 40_000));
  });
  await fails("a newer database", "database", /unknown to this executable/, (node) => {
    node.sql("INSERT INTO migrations VALUES ('9999_future.sql', '', 0)");
  });
  await fails("a full store", "space", /store is full.*max_bytes is 1 MiB/, async (node) => {
    await node.run(["send", "--type", "filler"], { stdin: new Uint8Array(1_500_000) });
    node.configure({ storage: { max_bytes: "1MiB" } });
  });
  await fails("a clock that went back", "clock", /before the store's last write.*NTP/, (node) => {
    node.sql("UPDATE steady_clock SET wall_ms = wall_ms + 86400000");
  });
  await fails("an unknown name", "dns", /does not resolve/, tunnel({ url: `https://${NO_SUCH_NAME}` }));
  await fails("a closed port", "tcp", /connection was refused/, tunnel({ url: `https://localhost:${closedPort}` }));
  await using proxy = await startHttpProxy({ auth: { user: "it", password: "hunter2" } });
  await fails("a proxy that wants a login", "proxy", /407/, tunnel({ proxy: `http://${proxy.url.host}` }));
  await fails("a proxy setting that is no URL", "proxy", /not an http/, tunnel({ proxy: "socks5://127.0.0.1:1" }));
  await using inspector = await startHttpProxy({ resignWith: makeCertificate({ commonName: "Inspector" }) });
  await fails("a re-signing proxy", "tls", /not the pinned one.*Inspector/, tunnel({ proxy: inspector.url.href }));
  await fails("a wrong token", "login", /refused this agent's credentials/, (node) => {
    return node.run(["join", "--bearer", "not-the-token"]);
  });

  const early = createServer().on("stream", (stream) => {
    const headers = { "content-type": "application/grpc", "grpc-status": "0" };
    stream.on("error", () => {}).respond({ ...headers, "stowline-time-ms": String(Date.now() - 7_200_000) }, {
      endStream: true,
    });
  }).on("sessionError", () => {});
  const earlyPort = await reservePort();
  await once(early.listen(earlyPort, "127.0.0.1"), "listening");
  const toEarly = tunnel({ url: `http://127.0.0.1:${earlyPort}`, plaintext: true });
  await fails("a clock far from the hub's", "clock", /2h ahead of the hub/, toEarly);
  await new Promise((resolve) => early.close(resolve));

  await t.step("passes through a proxy without showing its password, with one hub of two, and offline", async () => {
    const node = copyOf(agent);
    const report = await diagnose(node, [], { env: { HTTPS_PROXY: proxy.url.href } });
    assert.match(report.outline, /proxy:ok tcp:ok tls:ok login:ok clock:ok$/);
    assert(!JSON.stringify(report).includes("hunter2"));
    node.configure({ tunnel: { url: [closedPort, hub.tunnelPort].map((port) => `https://127.0.0.1:${port}`) } });
    assert.match((await diagnose(node)).outline, /tcp:warning .* login:ok clock:ok$/);
    assert.equal((await diagnose(node, ["--offline"])).outline, "config:ok key:ok database:ok space:ok clock:ok");
  });

  await t.step("leaves a running agent and its hub undisturbed", async () => {
    await agent.start();
    await agent.api.untilConnected();
    const { since } = (await agent.api.status()).tunnel;
    assert(since);
    assert.match((await agent.run(["doctor"])).stdout, /is running\.[^]*\nok +login +.* accepts site\.[^]*Passed\.\n$/);
    assert.match((await diagnose(hub)).outline, /clock:ok dns:skipped proxy:skipped tcp:ok tls:ok login:skipped$/);
    assert.equal((await agent.api.status()).tunnel.since, since);
    assert.equal((await hub.api.status()).tunnel.conflict, null);
  });

  await hub.stop();
  await t.step("warns of a hub that is not running", async () => {
    assert.match((await diagnose(hub)).outline, /tcp:warning tls:ok/);
  });
  await fails("a hub's port in other hands", "tcp", /Another program/, tunnel({ listen: proxy.url.host }), hub);
  await fails("a hub's expired certificate", "tls", /expired.*Replace it/, (node) => {
    const { certPem, keyPem } = makeExpiredLeaf(makeCertificate());
    Deno.writeTextFileSync(join(node.dir, "hub.pem"), certPem + keyPem);
    node.configure({ tunnel: { cert_file: "hub.pem", key_file: "hub.pem" } });
  }, hub);
});
