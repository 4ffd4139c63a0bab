// Faults with a peer that knows only tunnel.proto.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { BadLink } from "../../support/bad_link.ts";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until, untilEqual } from "../../support/wait.ts";
import { idsOf } from "../../support/fill.ts";

const sendSizes = (agent: TestNode, sizes: number[]) =>
  agent.api.sendBatch(sizes.map((size) => ({ payload: "x".repeat(size) })));
const deadLetters = async (agent: TestNode) =>
  (await agent.json(["outbox", "list", "--status", "dead_letter"])).messages;
const sizesAt = (
  hub: GrpcPeer,
) => [...new Map(hub.messages.map(({ message_id, bytes }) => [message_id, bytes.length])).values()];

Deno.test("a message above a plain hub's stated limit, or gRPC's usual one, is one dead letter and is never sent", async () => {
  for (const [statedLimitBytes, fits] of [[50_000, 50_000], [undefined, 3_000_000]]) {
    await using lab = new Lab();
    await using hub = await GrpcPeer.hub({ statedLimitBytes });
    const agent = await (await hub.stowlineAgent(lab)).start();
    await until(
      "the hub has answered a heartbeat",
      async () => (await agent.api.status()).tunnel.clock_skew_ms !== null,
    );
    const sent = await sendSizes(agent, [1, fits * 1.5, fits, 2]);
    await agent.api.untilDrained();
    await untilEqual("the hub has told of all", () => sizesAt(hub), [1, fits, 2]);
    const dead = await deadLetters(agent);
    assert.deepEqual([idsOf(dead), dead[0].cause], [[sent[1].message_id], "too_large"]);
    assert.equal(hub.events.filter(({ event }) => event === "open").length, 1);
  }
});

Deno.test("a message that makes a plain hub drop the stream is one dead letter, and the rest flow", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub({ realLimitBytes: 20_000 });
  const agent = await (await hub.stowlineAgent(lab)).start();
  const sent = await sendSizes(agent, [1, 30_000, 15_000, 2]);
  await agent.api.untilDrained();
  await untilEqual("the hub has told of all", () => sizesAt(hub), [1, 15_000, 2]);
  const dead = await deadLetters(agent);
  assert.deepEqual(idsOf(dead), [sent[1].message_id]);
  assert.match(dead[0].reason, /drops the stream.*too large/);
});

Deno.test("a frame that is too large, or is not an envelope, is rejected by its id, and the stream goes on", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub({ limits: { max_frame_bytes: "4MiB" } })).start();
  await using agent = GrpcPeer.agent(hub.tunnelPort, {
    token: (await hub.json(["peer", "add", "site", "--agent"])).token,
  });
  await agent.untilEvent("open");
  assert.match((await agent.deliver("huge", new Uint8Array(5_000_000))).reason, /limits\.max_frame_bytes/);
  // The id "torn", and then a payload that claims more bytes than follow.
  agent.send(Uint8Array.of(0x0a, 4, ...new TextEncoder().encode("torn"), 0x32, 100, 1, 2, 3));
  assert.match((await agent.untilFrame("ack", 2)).reason, /cannot parse/);
  await agent.deliver("nul\0id", "x");
  await agent.deliver("large", new Uint8Array(2_000_000).fill(7));
  await agent.deliver("good", "x");
  const statuses = agent.frames("ack").map(({ status }) => status);
  assert.deepEqual(statuses, [...Array(3).fill("ASPermanentlyRejected"), "ASAccepted", "ASAccepted"]);
  assert.deepEqual((await hub.api.receive(2)).map(({ message_id, size }) => [message_id, size]), [
    ["large", 2_000_000],
    ["good", 1],
  ]);
});

Deno.test("a compressed frame that grows beyond the limit is rejected by its id too", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub({ limits: { max_frame_bytes: "4MiB" } })).start();
  const { token } = await hub.json(["peer", "add", "site", "--agent"]);
  await using agent = GrpcPeer.agent(hub.tunnelPort, { token, gzip: true });
  await agent.untilEvent("open");
  for (const [id, payload] of [["zeros", new Uint8Array(5_000_000)], ["noise", randomBytes(5_000_000)]] as const) {
    assert.match((await agent.deliver(id, payload)).reason, /limits\.max_frame_bytes/);
  }
});

Deno.test("on a slow link to a plain hub, which only answers, a long message arrives and is sent once", async () => {
  await using lab = new Lab();
  await using hub = await GrpcPeer.hub();
  using link = await BadLink.to(hub.port);
  const tunnel = { url: `https://127.0.0.1:${link.port}`, heartbeat: "700ms", ack_timeout: "1s" };
  const agent = await (await hub.stowlineAgent(lab, { tunnel })).start();
  await agent.api.untilConnected();
  link.bytesPerSecond = 100_000;
  await agent.api.send(new Uint8Array(500_000));
  await agent.api.untilDrained(90_000);
  await until("the hub has told of it", () => hub.messages.length > 0);
  assert.deepEqual([hub.messages.length, link.connections], [1, 1]);
});
