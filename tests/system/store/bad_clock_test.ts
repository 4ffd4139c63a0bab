import assert from "node:assert/strict";
import { join } from "node:path";
import { idsOf } from "../../support/fill.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const LIBRARY = `/usr/lib/${Deno.build.arch}-linux-gnu/faketime/libfaketimeMT.so.1`;
const YEAR_S = 365 * 86_400;

Deno.test("booting in 1970 and jumping forward and back expires, prunes and stalls nothing", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub, { tunnel: { heartbeat: "1s" } });
  // libfaketime moves the calendar of this one process. The machine's own clock is not touched.
  const file = join(lab.dir, "offset");
  const env = { LD_PRELOAD: LIBRARY, FAKETIME_TIMESTAMP_FILE: file, FAKETIME_NO_CACHE: "1", DONT_FAKE_MONOTONIC: "1" };
  const setOffset = (seconds: number) => {
    Deno.writeTextFileSync(`${file}.new`, `${seconds < 0 ? "" : "+"}${seconds}`);
    Deno.renameSync(`${file}.new`, file);
  };
  const untilWarned = (pattern: RegExp) =>
    until(`status says ${pattern}`, async () => pattern.test((await agent.api.status()).warnings.join()));

  setOffset(3600 - Math.floor(Date.now() / 1000));
  await agent.start({ env });
  assert.match(agent.log, /"time":"1970-/);
  const send = (status: number) =>
    agent.api.expect(status, "POST", "/v1/messages?type=t&ttl=1h", "a", { "idempotency-key": "k" });
  const sent = [await send(202)];
  await (await hub.start()).api.untilConnected();
  await untilWarned(/clock is \d+.*d behind the hub's/);
  await hub.api.send("a command", { to: "site", ttl: "1h" });
  await hub.api.untilDrained();
  await hub.stop();
  sent.push(await agent.api.send("b", { ttl: "1h" }));

  setOffset(20 * YEAR_S);
  await until(
    "the node has seen the jump",
    () => agent.sql("SELECT wall_ms FROM steady_clock")[0].wall_ms > Date.now() + YEAR_S * 1000,
  );
  await agent.kill();
  setOffset(40 * YEAR_S);
  await agent.start({ env });
  assert.deepEqual(await send(200), sent[0]);
  const leased = await agent.api.claim({ lease_ms: 1500 });
  assert.equal(leased[0].text, "a command");
  await hub.start();
  await untilWarned(/ahead of the hub's/);

  setOffset(-10 * YEAR_S);
  await untilWarned(/behind the hub's/);
  sent.push(await agent.api.send("c", { ttl: "1h" }));
  assert.deepEqual(idsOf(await hub.api.receive(3)), idsOf(sent));
  assert.deepEqual(idsOf(await agent.api.receive(1)), idsOf(leased));
  assert.deepEqual([(await agent.api.status()).outbox.dead_letter, (await agent.api.status()).inbox.dead_letter], [
    0,
    0,
  ]);
});
