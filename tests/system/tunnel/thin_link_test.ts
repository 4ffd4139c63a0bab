import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { pairOverBadLink } from "../../support/bad_link.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const reading = (n: number) =>
  JSON.stringify({ sensor: `line-3/press-${n % 8}`, time: new Date(n * 50), kpa: 1000 + n * 37 % 300, status: "ok", n })
    .padEnd(160);

Deno.test("a thin link", async (t) => {
  await using lab = new Lab();
  using pair = await pairOverBadLink(lab);
  const { hub, agent, link } = pair;
  const passed = () => link.passed.up + link.passed.down;
  const bytesEach = async (channel: string, count: number) => {
    const before = passed();
    const payloads = Array.from({ length: count }, (_, n) => reading(n));
    await agent.api.sendBatch(payloads.map((payload) => ({ payload, channel })));
    await agent.api.untilDrained();
    const bytes = passed() - before;
    const arrived = await hub.api.receive(count, { channel, max: count });
    assert.deepEqual(arrived.map(({ text }) => text), payloads);
    return bytes / count;
  };
  await bytesEach("first", 1);

  await t.step("carries readings in a fifth of their size, unless their channel opts out", async () => {
    assert(await bytesEach("readings", 500) < 32);
    await agent.run(["channel", "add", "secrets", "--no-compress"]);
    await until("the channel is not compressed", async () => await bytesEach("secrets", 100) > 160);
  });

  for (const direction of ["up", "down"] as const) {
    await t.step(`takes up a cap while it runs, and lets an alarm pass a file (${direction})`, async () => {
      const [from, to, query] = direction === "up" ? [agent, hub, {}] : [hub, agent, { to: "site" }];
      const setCap = async (rate: number) => {
        const reloads = () => from.log.split("reloaded").length;
        const before = reloads();
        from.configure({ tunnel: direction === "up" ? { max_rate: rate } : { max_rate_to: { site: rate } } });
        await until("the config is reloaded", () => reloads() > before);
      };
      await setCap(20_000);
      const startMs = performance.now();
      const before = link.passed[direction];
      const file = new Uint8Array(randomBytes(1_000_000));
      await from.api.send(file, { ...query, channel: "files" });
      await until("the file is under way", () => link.passed[direction] - before > 20_000);
      await from.api.send("alarm", { ...query, channel: "alarms" });
      assert.equal((await to.api.receive(1, { channel: "alarms" }))[0].text, "alarm");
      const allowed = 20 * (performance.now() - startMs) * 1.15 + 8000;
      assert(link.passed[direction] - before < Math.min(allowed, file.length));

      await until("the status says when the file will be through", async () => {
        const { tunnel, agents } = await from.api.status();
        return Date.parse((agents?.[0] ?? tunnel).drains_at) > Date.now();
      });

      await setCap(0);
      assert.deepEqual((await to.api.receive(1, { channel: "files" }))[0].payload, file);
    });
  }
  assert.equal(link.connections, 1);

  await t.step("shows its figures, and keeps them over a restart", async () => {
    const metrics = await (await hub.api.fetch("/metrics")).text();
    assert.match(metrics, /^stowline_agent_month_bytes\{agent="site",direction="sent"\} \d+/m);
    assert.match(metrics, /^stowline_agent_round_trip_seconds\{agent="site"\} \d/m);
    await agent.stop();
    const { tunnel } = JSON.parse((await agent.try(["status", "--json"])).stdout);
    assert(Math.abs(tunnel.bytes_sent_month / link.passed.up - 1) < 0.02, `${tunnel.bytes_sent_month} were sent.`);
    assert(Math.abs(tunnel.bytes_received_month / link.passed.down - 1) < 0.02);
    assert(tunnel.compression_ratio < 0.99);
    assert.match((await agent.try(["status"])).stdout, /This month +[.\d]+ [KM]iB sent/);
  });
});
