import assert from "node:assert/strict";
import { gauge, Histogram } from "../../../src/http/api/prometheus.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { scrape, scrapeText } from "../../support/scrape.ts";

Deno.test("metrics: they follow messages through an outage, delivery and a dead letter", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub, { storage: { max_bytes: "64MiB" } })).start();
  const idle = await scrape(agent.api);
  const startedMs = Date.now();
  for (const channel of ["lab", "lab", "süd"]) await agent.api.send("secret payload", { channel });

  await t.step("a backlog, while the hub is away", async () => {
    const age = 'stowline_outbox_oldest_age_seconds{channel="lab"}';
    await until("the oldest has aged", async () => (await scrape(agent.api))[age]! > 0.05);
    const now = await scrape(agent.api);
    assert(now[age]! <= (Date.now() - startedMs) / 1000 + 1);
    assert.equal(now.stowline_tunnel_connected, 0);
    assert.equal(now['stowline_outbox_messages{channel="lab",status="pending"}'], 2);
    assert.equal(now['stowline_outbox_messages{channel="süd",status="pending"}'], 1);
    assert.equal(now.stowline_storage_max_bytes, 64 * 2 ** 20);
    assert(now.stowline_storage_used_bytes! >= Deno.statSync(agent.database).size);
    assert(now.stowline_commit_duration_seconds_count! >= idle.stowline_commit_duration_seconds_count! + 3);
    assert(now.stowline_commit_duration_seconds_sum! > idle.stowline_commit_duration_seconds_sum!);
  });

  await t.step("a peer sees only its channels, and only with status:read", async () => {
    const narrow = await agent.client("narrow", "--scope", "status:read", "--resource", "channel:lab");
    const text = await until("the peer is known", () => scrapeText(narrow));
    assert(text.includes('channel="lab"') && !text.includes("süd"));
    const sender = await agent.client("sender", "--scope", "messages:send");
    await until("it is refused", async () => (await sender.call("GET", "/metrics")).status === 403);
    assert.equal((await sender.call("GET", "/metrics", undefined, { authorization: "" })).status, 401);
  });

  await t.step("delivery, and a dead letter on the hub", async () => {
    await hub.start();
    await agent.api.untilDrained();
    await hub.api.settle("nack", await hub.api.claim({ channel: "lab", max: 1 }), { dead_letter: true });
    const [site, centre] = [await scrape(agent.api), await scrape(hub.api)];
    assert.equal(site.stowline_tunnel_connected, 1);
    assert.equal(site['stowline_outbox_delivered_total{channel="lab"}'], 2);
    assert.equal(site['stowline_outbox_retries_total{channel="lab"}'], 0);
    assert.equal(site['stowline_outbox_oldest_age_seconds{channel="lab"}'], 0);
    assert.equal(centre['stowline_inbox_received_total{channel="lab"}'], 2);
    assert.equal(centre['stowline_inbox_dead_letters{channel="lab"}'], 1);
    assert.equal(centre['stowline_inbox_messages{channel="lab",status="ready"}'], 1);
    assert.equal(centre['stowline_agent_connected{agent="site"}'], 1);
  });

  await t.step("an agent that has gone", async () => {
    await agent.stop();
    await hub.api.untilConnected(false);
    await hub.api.send("later", { to: "site" });
    const centre = await scrape(hub.api);
    const contactMs = centre['stowline_agent_last_contact_timestamp_seconds{agent="site"}']! * 1000;
    assert(contactMs >= startedMs - 1000 && contactMs <= Date.now());
    assert.equal(centre['stowline_agent_connected{agent="site"}'], 0);
    assert.equal(centre['stowline_agent_waiting_messages{agent="site"}'], 1);
  });
});

Deno.test("metrics: a label stays text, and buckets are cumulative", () => {
  assert.equal(gauge("m", "Help.", [[{ v: 'a"\\\nb' }, true], [{}, null]]).split("\n")[2], 'm{v="a\\"\\\\\\nb"} 1');
  const histogram = new Histogram([1, 2]);
  for (const value of [1, 1.5, 9]) histogram.observe(value);
  assert.deepEqual(histogram.format("h", "Help.").split("\n").slice(2, -1), [
    'h_bucket{le="1"} 1',
    'h_bucket{le="2"} 2',
    'h_bucket{le="+Inf"} 3',
    "h_sum 11.5",
    "h_count 3",
  ]);
});
