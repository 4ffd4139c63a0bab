// What an operator does with a cluster, through the executable.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { openServices } from "../../../src/app/services.ts";
import { loadConfig } from "../../../src/config/load.ts";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { decodeJoinToken } from "../../../src/peers/join_token.ts";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { clusterHub } from "../../support/cluster_lab.ts";
import { ConsoleClient } from "../../support/console_client.ts";
import { quietRuntime } from "../../support/in_process.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

const texts = (messages: { text: string }[]) => messages.map(({ text }) => text);

async function bundleKeyAt(hub: TestNode, peer: string) {
  await using services = await openServices(loadConfig(hub.config, () => undefined), quietRuntime(), "command");
  return services.enrolment.bundleKey(services.peers.find(peer)!).toHex();
}

Deno.test("a single hub moves into a cluster, and its agent goes on at another hub", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const old = await clusterHub(lab, "old", {});
  const { join_token } = await old.json(["peer", "add", "site-secret", "--agent"]);
  const agent = await lab.node("site", ["agent", "--join", join_token]);
  await Promise.all([old.start(), agent.start()]);
  for (const text of ["unwanted", "secret before"]) {
    await agent.api.send(text, { type: "secret.type", channel: "secret-channel" });
  }
  const run = Array.from({ length: 10 }, (_, index) => ({ payload: `reading ${index}`, channel: "runs" }));
  await agent.api.sendBatch(run);
  await agent.api.untilDrained();
  await old.api.settle("nack", await old.api.claim({ max: 1 }), { dead_letter: true, reason: "secret reason" });
  await agent.stop();
  const scan = new Uint8Array(randomBytes(2_500_000));
  const waiting = [
    await old.api.send("secret order", { to: "site-secret" }),
    await old.api.send(scan, { to: "site-secret" }),
    ...await old.api.sendBatch(run.map(({ payload }) => ({ payload, to: "site-secret" }))),
  ];

  old.configure(nats.settings());
  assert.match((await old.try(["cluster", "move"])).stderr, /This hub is running/);
  await old.stop();
  assert.match((await old.try(["run"])).stderr, /stowline cluster move/);
  assert.deepEqual((await old.json(["cluster", "move"])).moved, { peers: 2, outbox: 12, inbox: 12, ids: 12 });
  assert.deepEqual((await old.json(["cluster", "move"])).moved, { peers: 0, outbox: 0, inbox: 0, ids: 12 });
  const fresh = await clusterHub(lab, "fresh", nats.settings(), old);
  agent.configure({ tunnel: { url: [fresh.url, old.url] } });
  assert.equal(await bundleKeyAt(fresh, "site-secret"), decodeJoinToken(join_token).bundle_key);
  await Promise.all([old.start(), fresh.start()]);

  // The key changes under the running hubs, with messages waiting.
  const newKey = generateMasterKey();
  Deno.writeTextFileSync(nats.keyFile, newKey, { append: true });
  assert.deepEqual(await fresh.json(["cluster", "rotate-key"]), { key_version: 2 });
  Deno.writeTextFileSync(nats.keyFile, newKey);
  waiting.push(await old.json(["send", "--type", "test", "--to", "site-secret"], { stdin: "secret after" }));
  const files = readdirSync(join(nats.dir, "n0"), { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile()
  );
  const disk = Buffer.concat(files.map((file) => readFileSync(join(file.parentPath, file.name))));
  assert(disk.length > scan.length && disk.includes("stowline.messages."), "these are the streams' files");
  for (const secret of ["secret", "PRIVATE KEY", Buffer.from(scan.subarray(0, 32))]) assert(!disk.includes(secret));

  await agent.start();
  const received = await agent.api.receive(13);
  assert.deepEqual(received.map(({ message_id }) => message_id), waiting.map(({ message_id }) => message_id));
  assert(Buffer.from(received[1].payload).equals(scan));
  for (const moved of [received.slice(2, 12), await old.api.receive(10, { channel: "runs" })]) {
    assert.deepEqual(texts(moved), run.map(({ payload }) => payload));
  }
  await until(
    "the old hub knows that it was acked",
    async () => (await old.api.message(waiting[0].message_id)).status === "acked",
  );
  await agent.api.send(scan, { channel: "secret-channel" });
  const [before, large] = await old.api.receive(2);
  assert(before.text === "secret before" && Buffer.from(large.payload).equals(scan));
  const [dead] = (await fresh.json(["inbox", "list"])).messages;
  assert.deepEqual([dead.status, dead.reason], ["dead_letter", "secret reason"]);
  assert.equal((await old.json(["status"])).agents[0].connected, true);

  await old.run(["peer", "disable", "site-secret"]);
  await agent.api.untilConnected(false);
  assert.match(fresh.log, /agent disconnected/);
  await old.run(["certificate", "rotate"]);
  await old.run(["peer", "enable", "site-secret"]);
  await agent.api.untilConnected();
  const [leaving, staying] = (await agent.api.status()).tunnel.address === old.url ? [old, fresh] : [fresh, old];
  await leaving.stop();
  await until("the agent was asked to reconnect", () => agent.log.includes("asked for a reconnect"));
  await agent.api.send("moved");
  assert.deepEqual(texts(await staying.api.receive(1)), ["moved"]);

  const issued = (await leaving.json(["peer", "add", "new", "--agent"])).join_token;
  assert.equal(await bundleKeyAt(staying, "new"), decodeJoinToken(issued).bundle_key);
  assert.equal((await staying.json(["certificate", "show"])).fingerprint, decodeJoinToken(issued).fingerprint);
  assert.equal((await staying.json(["cluster", "status"])).streams.length, 6);
});

Deno.test("without NATS a hub starts and says so, and its agent waits without using attempts", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const [ca, server] = [makeCa(), nats.servers[0]!];
  const { certPem, keyPem, fingerprint } = makeLeaf(ca);
  Deno.writeTextFileSync(join(lab.dir, "cert.pem"), certPem);
  Deno.writeTextFileSync(join(lab.dir, "key.pem"), keyPem);
  const hub = await clusterHub(lab, "hub", nats.settings());
  const agent = await lab.agent(hub, { outbox: { max_attempts: 1 } });
  await server.process.kill();
  await Promise.all([hub.start(), agent.start()]);
  const refusal = await hub.api.call("POST", "/v1/messages?type=test&to=site", "x");
  assert.deepEqual([refusal.status, refusal.json.code], [503, "unavailable"]);
  assert.match((await hub.try(["peer", "list"])).stderr, /Cannot connect to 127.0.0.1/);
  await hub.run(["channel", "add", "local"]);
  await agent.api.send("1");
  await server.start();
  assert.deepEqual(texts(await hub.api.receive(1)), ["1"]);

  await server.process.kill();
  const { message_id } = await agent.api.send("2");
  await until(
    "the hub has turned it away",
    async () => /cannot store/.test((await agent.api.message(message_id)).reason),
  );
  assert.equal((await hub.api.call("POST", "/v1/messages?type=test&to=site", "x")).status, 503);
  await until("the hub has let its agent go", () => hub.log.includes("no longer taking agents"), 90_000);
  await server.start();
  assert.deepEqual(texts(await hub.api.receive(1, {}, 90_000)), ["2"]);
  await agent.api.untilDrained();
  assert.equal((await agent.api.message(message_id)).attempts, 1);

  // A hub that serves a certificate from a file has its pin announced by the others too.
  const other = await clusterHub(lab, "other", {
    ...nats.settings(),
    tunnel: { cert_file: "../cert.pem", key_file: "../key.pem" },
  }, hub);
  await other.start();
  await until(
    "the agent has learned that pin",
    async () => JSON.stringify(await agent.json(["audit", "list"])).includes(fingerprint),
  );
  await Promise.all([agent.stop(), hub.stop()]);
  agent.configure({ tunnel: { url: [hub.url, other.url] } });
  await agent.start();
  await agent.api.untilConnected();
});

Deno.test("bundles, the console, metrics and a sink work on a hub that never saw the agent join", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const first = await clusterHub(lab, "first", nats.settings());
  const [agent, hub] = await Promise.all([lab.agent(first), clusterHub(lab, "second", nats.settings(), first)]);
  const [out, back, folder] = ["out.bundle", "back.bundle", "results"].map((name) => join(lab.dir, name));
  Deno.mkdirSync(folder!);
  await agent.run(["send", "--type", "result", "--channel", "lab"], { stdin: "potassium 4.1" });
  await agent.run(["export", out!]);
  await hub.run(["import", out!]);
  await hub.start();

  const ops = await ConsoleClient.of(hub);
  assert.match((await ops.page("/inbox")).text, /result/);
  assert.match((await ops.page("")).text, /site/);
  assert.match(new TextDecoder().decode((await hub.api.call("GET", "/metrics")).bytes), /channel="lab"/);
  await hub.run([
    "integration",
    "add",
    "files",
    "--type",
    "folder-sink",
    "--set",
    `path=${folder}`,
    "--set",
    "channel=lab",
  ]);
  await until(
    "the sink has written it",
    () => readdirSync(folder!).some((name) => readFileSync(join(folder!, name), "utf8") === "potassium 4.1"),
  );

  await hub.api.send("repeat the test", { to: "site" });
  await hub.run(["export", back!, "--to", "site"]);
  await agent.run(["import", back!]);
  const { outbox, inbox } = await agent.json(["status"]);
  assert.deepEqual([outbox.pending, inbox.ready], [0, 1]);
});
