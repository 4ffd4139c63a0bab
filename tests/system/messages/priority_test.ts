import assert from "node:assert/strict";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const batch = (channel: string, count: number) =>
  Array.from({ length: count }, (_, index) => ({ channel, payload: String(index) }));

Deno.test("an alarm overtakes a backlog, the last channel does not starve, and the hub takes new channels", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub, { outbox: { window: 64 } })).start();
  await agent.api.sendBatch([...batch("readings", 3000), ...batch("logs", 3000), ...batch("alarms", 100)]);
  await agent.run(["channel", "move", "alarms", "--first"]);
  await hub.start();
  await agent.api.untilDrained();

  const arrivals = hub.sql("SELECT channel, span FROM inbox JOIN inbox_lanes l ON l.id = lane ORDER BY position")
    .flatMap(({ channel, span }) => Array(span).fill(channel));
  assert.deepEqual([arrivals.length, arrivals[0]], [6100, "alarms"]);
  assert(arrivals.lastIndexOf("alarms") < 500, "The alarms waited for the backlog.");
  assert(arrivals.lastIndexOf("readings") < arrivals.lastIndexOf("logs"), "The order did not decide.");
  assert(arrivals.indexOf("logs") < arrivals.lastIndexOf("readings") / 2, "The last channel starved.");
});

Deno.test("a channel that is waiting to retry holds up no other", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub({ acks: { stuck: [{ status: "ASRetryable", retry_after_ms: 600_000 }] } });
  const agent = await (await hub.stowlineAgent(lab)).start();
  const { message_id } = await agent.api.send("x", { type: "stuck", channel: "urgent" });
  await until("it waits", async () => (await agent.api.message(message_id)).status === "retryable");
  await agent.api.sendBatch([...batch("urgent", 1), ...batch("other", 50)]);
  await until("the others are through", () => hub.messages.length >= 51);
  assert.deepEqual([hub.messages.length, (await agent.api.message(message_id)).status], [51, "retryable"]);
});
