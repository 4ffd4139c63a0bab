// Needs an x86-64 machine with qemu-user-static, libc6-arm64-cross and libgcc-s1-arm64-cross.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { ROOT } from "../../../scripts/build/project.ts";
import { run } from "../../scripts/build/support.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const EMULATED = { env: { STOWLINE_EMULATOR: "qemu-aarch64-static -L /usr/aarch64-linux-gnu" } };
const PATIENCE_MS = 300_000;

Deno.test("an ARM64 agent works with an x86-64 hub, and each opens what the other wrote", async () => {
  await using x64 = new Lab();
  const file = join(x64.dir, "arm64");
  const built = await run("npm", ["run", "build", "--", "--target", "linux-arm64", "--out", file], { cwd: ROOT });
  assert.equal(built.code, 0, built.stderr);
  await using arm64 = new Lab(file);
  const hub = await x64.hub();
  const [agent] = await Promise.all([x64.agent(hub), hub.start()]);
  const large = () => new Uint8Array(randomBytes(1_100_000));
  const small = (text: string) => new TextEncoder().encode(text);
  const up = [small("stored on x86-64"), large(), small("sent on ARM64"), large()];
  const down = [small("Grüße"), large()];
  const payloads = (messages: { payload: Uint8Array }[]) => messages.map(({ payload }) => payload);

  for (const stdin of up.slice(0, 2)) await agent.run(["send", "--type", "test"], { stdin });
  for (const payload of down) await hub.api.send(payload, { to: "site" });
  const emulated = arm64.spawn(["run"], { cwd: agent.dir, ...EMULATED });
  await until("it has started", () => emulated.hasExited || emulated.stderr.includes("node started"), PATIENCE_MS);
  assert(!emulated.hasExited, emulated.stderr);
  assert.match(Deno.readLinkSync(`/proc/${emulated.pid}/exe`), /qemu-aarch64/);
  for (const payload of up.slice(2)) await agent.api.send(payload);
  assert.deepEqual(payloads(await hub.api.receive(up.length, {}, PATIENCE_MS)), up);
  await Promise.all([agent.api.untilDrained(PATIENCE_MS), hub.api.untilDrained(PATIENCE_MS)]);
  // Read on ARM64, and left in the inbox.
  const claimed = await agent.api.claim({ max: 1 });
  assert.deepEqual(payloads(claimed), down.slice(0, 1));
  await agent.api.settle("nack", claimed, { retry_after_ms: 1 });

  // Killed, so that x86-64 also has to recover a WAL and a spool that ARM64 wrote.
  await hub.stop();
  await until("the agent is cut off", async () => !(await agent.api.status()).tunnel.connected, PATIENCE_MS);
  const stranded = [small("stored on ARM64"), large()];
  for (const payload of stranded) await agent.api.send(payload);
  await emulated.kill();
  await Promise.all([agent.start(), hub.start()]);
  assert.deepEqual(payloads(await agent.api.receive(down.length)), down);
  assert.deepEqual(payloads(await hub.api.receive(stranded.length)), stranded);
});
