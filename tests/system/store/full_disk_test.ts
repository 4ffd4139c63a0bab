import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { bytesUnder } from "../../support/files.ts";
import { fillUp, idsOf } from "../../support/fill.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

/** Moves a node's data to a file system of its own, of 16 MiB. */
async function onSmallDisk(node: TestNode) {
  const disk = join(node.dir, "disk");
  Deno.mkdirSync(disk);
  const { code, stderr } = await new TestProcess(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]).exited;
  assert.equal(code, 0, `This test needs root, to mount a tmpfs: ${stderr}`);
  cpSync(join(node.dir, "data"), join(disk, "data"), { recursive: true });
  node.configure({ storage: { dir: "disk/data" } });
  return {
    /** As another program would: to the last byte. */
    hog() {
      assert.throws(
        () => Deno.writeFileSync(join(disk, "hog"), new Uint8Array(2 ** 24), { append: true }),
        /No space left/,
      );
    },
    release: () => Deno.removeSync(join(disk, "hog")),
    [Symbol.asyncDispose]: async () => void await new TestProcess(["umount", "--lazy", disk]).exited,
  };
}

Deno.test("on a disk that is really full an offline agent answers 507, restarts, drains and accepts again unaided", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  await using disk = await onSmallDisk(agent);
  await agent.start();
  const accepted = await fillUp(agent.api, 50_000);
  disk.hog();
  assert.equal((await agent.api.call("POST", "/v1/messages?type=t", new Uint8Array(2_000_000))).status, 507);
  await agent.kill();
  await agent.start();

  await hub.start();
  assert.deepEqual(idsOf(await hub.api.receive(accepted.length)), accepted);
  await agent.api.untilDrained();
  await until("it accepts again", () => agent.api.send(new Uint8Array(50_000)));
  assert.equal((await agent.api.status()).outbox.dead_letter, 0);
});

Deno.test("a hub whose disk another program fills keeps what it accepted, and the agent waits", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub, { outbox: { max_attempts: 1 } });
  await using disk = await onSmallDisk(hub);
  await Promise.all([hub.start(), agent.start()]);
  const batch = () => agent.api.sendBatch(Array(100).fill({ payload: "x".repeat(20_000) }));
  const sent = await batch();
  await agent.api.untilDrained();
  disk.hog();
  sent.push(...await batch(), await agent.api.send(new Uint8Array(3_000_000)));
  await until("the hub has refused one", async () => (await agent.api.status()).outbox.retryable > 0);

  const received = await hub.api.receive(100);
  disk.release();
  received.push(...await hub.api.receive(sent.length - received.length));
  assert.deepEqual(idsOf(received), idsOf(sent));
});

Deno.test("an agent whose disk was filled after a clean stop starts on its reserve, and drains", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  await using disk = await onSmallDisk(agent);
  await agent.start();
  const sent = await agent.api.sendBatch(Array(50).fill({ payload: "x".repeat(20_000) }));
  await until("it has a reserve", () => existsSync(join(agent.dir, "disk/data/stowline.reserve")));
  await agent.stop();
  disk.hog();
  await Promise.all([hub.start(), agent.start()]);
  assert.deepEqual(idsOf(await hub.api.receive(sent.length)), idsOf(sent));
  await agent.api.untilDrained();
});

Deno.test("an agent with a small quota starts and drains each time, though another program takes all that a stop frees", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub, { storage: { max_bytes: "1MiB" } });
  await using disk = await onSmallDisk(agent);
  await agent.start();
  const sent = await agent.api.sendBatch(Array(50).fill({ payload: "x".repeat(2000) }));
  await agent.stop();
  assert(bytesUnder(join(agent.dir, "disk/data")) <= 2 ** 20);
  disk.hog();
  await agent.run(["status"]);
  disk.hog();
  await Promise.all([hub.start(), agent.start()]);
  assert.deepEqual(idsOf(await hub.api.receive(sent.length)), idsOf(sent));
  await agent.api.untilDrained();

  await agent.stop();
  disk.hog();
  await agent.start();
  await agent.api.untilConnected();
});
