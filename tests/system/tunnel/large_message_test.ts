import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { pairOverBadLink } from "../../support/bad_link.ts";
import { bytesUnder, flipByte } from "../../support/files.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";
import { idsOf } from "../../support/fill.ts";

const MB = 1_000_000;
const spoolOf = (node: TestNode) => join(node.dir, "data", "stowline.spool");
const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest("hex");
const fileOf = (node: TestNode, id: string) =>
  join(spoolOf(node), node.sql("SELECT spool FROM outbox WHERE message_id = ?", id)[0].spool);

Deno.test("a large message resumes after a cut and after a SIGKILL of either end, and holds up no other channel", async () => {
  await using lab = new Lab();
  using pair = await pairOverBadLink(lab);
  const { hub, agent, link } = pair;
  const payload = new Uint8Array(randomBytes(48 * MB));
  const stallAt = async (bytes: number) => {
    link.onBytes = () => link.bytesPerSecond = link.passed.up < bytes ? Infinity : 1 * MB;
    await until(`${bytes} bytes have passed`, () => link.passed.up >= bytes, 90_000);
  };
  const stalled = stallAt(10 * MB);
  // Without a length, as from a pipe.
  const { message_id } = await agent.api.send(new Blob([payload]).stream(), { channel: "scans" });
  await agent.api.send("behind the scan", { channel: "scans" });
  await stalled;
  await agent.api.send("alarm", { channel: "alarms" });
  assert.deepEqual((await hub.api.receive(1)).map(({ text }) => text), ["alarm"]);

  link.cut();
  await stallAt(25 * MB);
  await hub.kill();
  await hub.start();
  await stallAt(35 * MB);
  await agent.kill();
  [link.onBytes, link.bytesPerSecond] = [() => {}, Infinity];
  await agent.start();
  const [scan, behind] = await hub.api.receive(2, {}, 90_000);
  assert.deepEqual([scan.message_id, scan.payload_base64, sha256(scan.payload), behind.text], [
    message_id,
    undefined,
    sha256(payload),
    "behind the scan",
  ]);
  assert(link.passed.up < 62 * MB, `It started over: ${link.passed.up} bytes were sent.`);
  await until("both spools are empty", () => bytesUnder(spoolOf(hub)) + bytesUnder(spoolOf(agent)) === 0);
});

Deno.test("start-up reconciles the spool, and leaves alone a file that a command is still writing", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  const sent = [];
  for (let count = 0; count < 3; count++) sent.push(await agent.api.send(new Uint8Array(2 * MB).fill(count)));
  await agent.kill();
  Deno.removeSync(fileOf(agent, sent[0].message_id));
  flipByte(fileOf(agent, sent[1].message_id), 1.5 * MB);
  const stray = join(spoolOf(agent), "0".repeat(32));
  Deno.writeTextFileSync(stray, "left by a crash");

  // Two commands stop half-way through their input. One is killed there.
  const halfway = async (name: string) => {
    const [pipe, before] = [join(lab.dir, name), readdirSync(spoolOf(agent))];
    await new TestProcess(["mkfifo", pipe]).exited;
    const command = lab.spawn(["send", "--type", "slow", pipe], { cwd: agent.dir });
    const writer = (await Deno.open(pipe, { write: true })).writable.getWriter();
    await writer.write(new Uint8Array(2 * MB));
    const file = await until(
      "it is spooling",
      () => readdirSync(spoolOf(agent)).find((name) => !before.includes(name)),
    );
    return { command, writer, file };
  };
  const [alive, dead] = [await halfway("alive"), await halfway("dead")];
  await dead.command.kill();
  await dead.writer.abort();

  await agent.start();
  const left = readdirSync(spoolOf(agent));
  assert.deepEqual([left.includes(alive.file), left.includes(dead.file), left.includes("0".repeat(32))], [
    true,
    false,
    false,
  ]);
  assert.match((await agent.api.message(sent[0].message_id)).reason, /spool file is missing/);
  await alive.writer.write(new Uint8Array(1 * MB));
  await alive.writer.close();
  const { code, stdout } = await alive.command.exited;
  assert.equal(code, 0);

  await hub.start();
  const received = await hub.api.receive(2);
  assert.deepEqual([idsOf(received), received[1].size], [[sent[2].message_id, stdout.trim()], 3 * MB]);
  assert.match((await agent.api.message(sent[1].message_id)).reason, /spool file cannot be read.*damaged/);
});

Deno.test("an upload that is cut off stores nothing, and `receive` writes a large message exactly", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const connection = await Deno.connect({ hostname: "127.0.0.1", port: agent.apiPort });
  const head =
    `POST /v1/messages?type=t HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${agent.api.token}\r\nContent-Length: ${
      5 * MB
    }\r\n\r\n`;
  await new Blob([head, new Uint8Array(2 * MB)]).stream().pipeTo(connection.writable, { preventClose: true });
  await until("it is spooling", () => bytesUnder(spoolOf(agent)) > MB);
  connection.close();
  await until("the part is gone", () => readdirSync(spoolOf(agent)).length === 0);

  const payloads = [0, 1].map((extra) => new Uint8Array(randomBytes(2 * 2 ** 20 + extra)));
  for (const payload of payloads) await agent.api.send(payload);
  await agent.api.untilDrained();
  assert.equal(sha256((await hub.run(["receive", "--max", "1"])).bytes), sha256(payloads[0]));
  assert.equal(sha256(Uint8Array.fromBase64((await hub.json(["receive"])).payload_base64)), sha256(payloads[1]));
});
