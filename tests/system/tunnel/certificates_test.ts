import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import {
  DAY_MS,
  makeCa,
  makeCertificate,
  makeExpiredLeaf,
  makeLeaf,
  type TestCertificate,
} from "../../support/certificates.ts";
import { run } from "../../net/commands.ts";
import { startHttpProxy } from "../../support/http_proxy.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const FILES = { tunnel: { cert_file: "cert.pem", key_file: "key.pem" } };
const untilError = (agent: TestNode, pattern: RegExp) =>
  until(`the agent reports ${pattern}`, async () => pattern.test((await agent.api.status()).tunnel.last_error));
const pinsOf = (agent: TestNode) =>
  JSON.parse(agent.sql("SELECT after FROM audit_log WHERE action LIKE 'identity.%' ORDER BY id DESC")[0].after).pins;

function install(hub: TestNode, { certPem, keyPem }: TestCertificate) {
  Deno.writeTextFileSync(join(hub.dir, "cert.pem"), certPem);
  Deno.writeTextFileSync(join(hub.dir, "key.pem"), keyPem);
}

Deno.test("a hub rotates its pinned certificate, and even an agent that was offline follows", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const offline = await lab.agent(hub, {}, "offline");
  const [first] = pinsOf(offline);
  await hub.run(["certificate", "rotate"]);
  const { fingerprint } = await hub.json(["certificate", "rotate"]);
  assert.notEqual(fingerprint, first);
  await until("the hub serves it", () => hub.log.includes(fingerprint));

  await (await offline.start()).api.send("after two rotations");
  assert.equal((await hub.api.receive(1))[0].text, "after two rotations");
  for (const node of [agent, offline]) await until("the old pin is dropped", () => pinsOf(node).join() === fingerprint);
  assert.equal(agent.log.match(/tunnel connected/g).length, 1);
});

Deno.test("certificate files reload without a restart, with a warning ahead, and pinning agents follow", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const [expiring, next, third] = [
    makeCertificate({ expiresAt: Date.now() + 5 * DAY_MS }),
    makeCertificate(),
    makeCertificate(),
  ];
  install(hub, expiring);
  hub.configure(FILES);
  const agent = await (await lab.agent(await hub.start())).start();
  await agent.api.untilConnected();
  for (const node of [hub, agent]) {
    assert.match((await node.api.status()).warnings.join(), /certificate.* expires in 5d/);
  }

  install(hub, { ...next, keyPem: expiring.keyPem });
  await until("a key that does not match is refused", () => hub.log.includes("keeping the last good settings"));
  install(hub, next);
  await until("the connected agent has the new pin", () => pinsOf(agent).join() === next.fingerprint);

  Deno.writeTextFileSync(join(hub.dir, "third.pem"), third.certPem);
  await hub.run(["certificate", "announce", "third.pem"]);
  await until("it knows the announced one", () => pinsOf(agent).includes(third.fingerprint));
  await agent.stop();
  install(hub, third);
  await until("the hub serves it", () => hub.log.includes(third.fingerprint));
  await (await agent.start()).api.untilConnected();
});

Deno.test("a pair that cannot be served is neither used nor announced, and one saved another way is", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const first = makeCertificate();
  install(hub, first);
  hub.configure(FILES);
  const agent = await (await lab.agent(await hub.start())).start();
  await agent.api.untilConnected();

  const renewWith = async (key: string, name: string) => {
    await run(
      "openssl",
      `req -x509 -nodes -subj /CN=hub -newkey ${key} -keyout key.pem -out cert.pem`.split(" "),
      hub.dir,
    );
    await until("the hub says why", () => hub.log.includes(`is ${name}, which Stowline cannot use`));
  };
  const assertRefuses = async (command: string) => {
    const { code, stdout, stderr } = await hub.try(command.split(" "));
    assert.notEqual(code, 0);
    assert.match(stdout + stderr, /is Ed448/);
  };
  await renewWith("rsa-pss", "RSA-PSS");
  await renewWith("ed448", "Ed448");
  await Promise.all(["certificate announce cert.pem", "peer add late --agent", "doctor --offline"].map(assertRefuses));
  await hub.stop();
  await assertRefuses("run");
  assert.deepEqual(pinsOf(agent), [first.fingerprint]);
  install(hub, first);
  await hub.start();
  await agent.api.send("after the roll-back");
  assert.equal((await hub.api.receive(1))[0].text, "after the roll-back");

  const next = makeCertificate();
  Deno.writeFileSync(join(hub.dir, "cert.pem"), next.der);
  Deno.writeTextFileSync(join(hub.dir, "key.pem"), next.keyPem.replace(/^/gm, "\t"));
  await until("the agent has the new pin", () => pinsOf(agent).join() === next.fingerprint);
  await agent.stop();
  await (await agent.start()).api.untilConnected();
  const { announced } = await hub.json(["certificate", "announce", "cert.pem", "--key-file", "key.pem"]);
  assert.deepEqual(announced, [next.fingerprint]);
});

Deno.test("an agent finds a CA in SSL_CERT_DIR, and keeps its last good ca_file when that is broken", async () => {
  await using lab = new Lab();
  const [hub, ca] = [await lab.hub(), makeCa()];
  install(hub, makeLeaf(ca));
  hub.configure(FILES);
  const caFile = join(lab.dir, "authorities", "plant.cer");
  Deno.mkdirSync(dirname(caFile));
  Deno.writeFileSync(caFile, ca.der);
  const { join_token } = await hub.json(["peer", "add", "site", "--agent", "--no-pin"]);
  const agent = await lab.node("site", ["agent", "--join", join_token]);
  await hub.start();
  await agent.run(["doctor"], { env: { SSL_CERT_DIR: `${lab.dir}/absent:${dirname(caFile)}` } });

  agent.configure({ tunnel: { ca_file: caFile } });
  await (await agent.start()).api.untilConnected();
  Deno.writeTextFileSync(caFile, ca.certPem.slice(0, 100));
  await until("the agent says why", () => agent.log.includes("is cut short"));
  await hub.stop();
  await agent.api.send("over a new stream");
  assert.equal((await (await hub.start()).api.receive(1))[0].text, "over a new stream");
});

Deno.test("an expired certificate stops an agent that trusts a CA, until the hub's files are replaced", async () => {
  await using lab = new Lab();
  const [hub, ca] = [await lab.hub(), makeCa()];
  install(hub, makeExpiredLeaf(ca));
  hub.configure(FILES);
  Deno.writeTextFileSync(join(lab.dir, "ca.pem"), ca.certPem);
  const { join_token } = await hub.json(["peer", "add", "site", "--agent", "--no-pin"]);
  const agent = await lab.node("site", ["agent", "--join", join_token, "--ca-file", "ca.pem"], {
    outbox: { max_attempts: 1 },
  });
  await Promise.all([hub.start(), agent.start()]);
  await agent.api.send("waits");
  await untilError(agent, /expired/);
  install(hub, makeLeaf(ca));
  assert.equal((await hub.api.receive(1))[0].text, "waits");
});

Deno.test("the tunnel goes through HTTPS_PROXY with its password, unless NO_PROXY or the config says otherwise", async () => {
  await using lab = new Lab();
  await using proxy = await startHttpProxy({ auth: { user: "gate", password: "p@ss:word" } });
  const hub = await (await lab.hub()).start();
  const agent = await lab.agent(hub);
  const wrong = `http://gate:hunter2@${proxy.url.host}`;
  const connectWith = async (env: Record<string, string>) => {
    await (await agent.start({ env })).api.untilConnected();
    await agent.stop();
    return proxy.tunnels.splice(0);
  };
  assert.deepEqual(await connectWith({ HTTPS_PROXY: proxy.url.href }), [`127.0.0.1:${hub.tunnelPort}`]);
  assert.deepEqual(await connectWith({ HTTPS_PROXY: wrong, NO_PROXY: "example.org,127.0.0.1" }), []);

  await agent.start({ env: { HTTPS_PROXY: wrong } });
  await untilError(agent, /407/);
  agent.configure({ tunnel: { proxy: proxy.url.href } });
  await agent.api.untilConnected();
  assert.equal(proxy.tunnels.length, 1);
  assert.doesNotMatch(agent.log, /hunter2|ss:word|ss%3Aword/);
});

Deno.test("a proxy that re-signs TLS is named as the cause, and learns nothing until its CA is configured", async () => {
  await using lab = new Lab();
  const ca = makeCa("Inspection CA");
  await using proxy = await startHttpProxy({ resignWith: ca });
  const hub = await (await lab.hub()).start();
  const agent = await (await lab.agent(hub, { tunnel: { proxy: proxy.url.href } })).start();
  await agent.api.send("inspected");
  await untilError(agent, /Inspection CA.*proxy.*tunnel\.ca_file/s);
  assert.equal(proxy.decryptedBytes, 0);

  Deno.writeTextFileSync(join(agent.dir, "ca.pem"), ca.certPem);
  agent.configure({ tunnel: { ca_file: "ca.pem" } });
  assert.equal((await hub.api.receive(1))[0].text, "inspected");
  assert(proxy.decryptedBytes > 0);
});
