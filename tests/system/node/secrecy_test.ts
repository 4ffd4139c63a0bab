import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { Lab, type TestNode } from "../../support/lab.ts";

const filesOf = ({ dir }: TestNode) =>
  readdirSync(join(dir, "data"), { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())
    .map((entry) => [entry.name, readFileSync(join(entry.parentPath, entry.name))] as const);

/** The WAL's index is scratch memory, which any reader rebuilds. */
const hashesOf = (node: TestNode) =>
  filesOf(node).filter(([name]) => !name.endsWith("-shm"))
    .map(([name, bytes]) => `${name} ${createHash("sha256").update(bytes).digest("hex")}`).sort();

Deno.test("nothing that was sent, and no secret, is in the database, the WAL, the spool or the logs", async () => {
  await using lab = new Lab();
  const settings = { log: { level: "debug" } };
  const hub = await lab.hub(settings);
  const { token, join_token } = await hub.json(["peer", "add", "site", "--agent"]);
  const agent = await (await lab.node("site", ["agent", "--join", join_token], settings)).start();
  const secret = "Patient-Mustermann";
  const query = { type: secret, correlation_id: secret, channel: "clear-channel" };
  await agent.api.send(secret, query, { [`stowline-meta-${secret}`]: secret, "idempotency-key": secret });
  await agent.api.send(secret.repeat(70_000), query, { "content-type": secret });
  await agent.api.expect(400, "POST", "/v1/messages/batch", `{"payload": ${secret}`);

  const search = (node: TestNode) => {
    const files = filesOf(node);
    const all = Buffer.concat([...files.map(([, bytes]) => bytes), Buffer.from(node.log)]);
    assert(files.some(([name, bytes]) => name.endsWith("-wal") && bytes.includes("clear-channel")));
    assert(all.length > 1_260_000, "the large message is among the files");
    const masterKey = readFileSync(join(node.dir, "master.key"), "utf8").trim();
    const texts = [secret, secret.toLowerCase(), token, node.api.token, masterKey, "PRIVATE KEY"];
    const forms = texts.flatMap((text) => [text, btoa(text).slice(0, 12), Buffer.from(text).toString("hex")]);
    assert.deepEqual(forms.filter((form) => all.includes(form)), []);
  };
  search(agent);
  await hub.start();
  await agent.api.untilDrained();
  await hub.api.settle("nack", await hub.api.claim({ max: 1 }), { dead_letter: true, reason: secret });
  search(hub);
  assert(!agent.log.includes(secret) && !agent.log.includes(token));
});

Deno.test("a sealed value that is altered, or moved to another row, does not open", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  const [altered, overwritten, whole] = await agent.api.sendBatch(["a", "b", "c"].map((payload) => ({ payload })));
  const sealedOf = ({ sequence }: { sequence: number }) =>
    agent.sql("SELECT sealed FROM outbox WHERE sequence = ?", sequence)[0]!.sealed as Uint8Array;
  const flipped = sealedOf(altered).map((byte, index) => index === 26 ? byte ^ 1 : byte);
  agent.sql("UPDATE outbox SET sealed = ? WHERE sequence = ?", flipped, altered.sequence);
  agent.sql("UPDATE outbox SET sealed = ? WHERE sequence = ?", sealedOf(whole), overwritten.sequence);
  await hub.start();
  await agent.api.untilDrained();
  assert.deepEqual((await hub.api.receive(1)).map(({ message_id }) => message_id), [whole.message_id]);
  assert.equal((await agent.api.status()).outbox.dead_letter, 2);
});

Deno.test("a wrong or missing key, or a changed history, refuses to start and changes no byte", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  // Killed with a commit in its WAL, so that a careless open would fold that in.
  await hub.run(["peer", "add", "site", "--agent"]);
  await hub.kill();
  const refuses = async (problem: RegExp, env = {}) => {
    const before = hashesOf(hub);
    const { code, stderr } = await hub.try(["run"], { env });
    assert.equal(code, 1);
    assert.match(stderr, problem);
    assert.deepEqual(hashesOf(hub), before);
  };
  const [keyFile, moved] = [join(hub.dir, "master.key"), join(lab.dir, "moved.key")];
  assert.equal(statSync(keyFile).mode & 0o777, 0o600);
  await refuses(/The key in CA_MASTER_KEY does not open/, { CA_MASTER_KEY: randomBytes(32).toString("hex") });
  Deno.renameSync(keyFile, moved);
  await refuses(/master\.key does not exist/);
  const env = { CA_MASTER_KEY_FILE: moved };
  await hub.run(["status"], { env });
  const base64 = Buffer.from(readFileSync(moved, "utf8").trim(), "hex").toString("base64");
  await hub.run(["status"], { env: { CA_MASTER_KEY: base64 } });
  await refuses(/does not hold a master key/, { CA_MASTER_KEY: base64.slice(4) });

  hub.sql("UPDATE migrations SET sha256 = 'x' WHERE name = '0002_messages.sql'");
  await refuses(/0002_messages\.sql was altered/, env);
  hub.sql("DELETE FROM migrations WHERE name = '0002_messages.sql'");
  await refuses(/0002_messages\.sql is missing/, env);
  hub.sql("INSERT INTO migrations VALUES ('9999_future.sql', 'x', 0)");
  await refuses(/9999_future\.sql is unknown/, env);
});
