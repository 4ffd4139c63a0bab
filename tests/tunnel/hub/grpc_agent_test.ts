// A Stowline hub against an agent that knows only the original contract.
import assert from "node:assert/strict";
import { makeClientCertificate } from "../../support/certificates.ts";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const [PERMISSION_DENIED, UNAUTHENTICATED] = [7, 16];

Deno.test("grpc-js as an agent", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub({ limits: { max_frame_bytes: "4MiB" } });
  const { token } = await hub.json(["peer", "add", "ward", "--agent"]);
  await hub.start();
  const queued = await hub.api.send("while you were out", { to: "ward", type: "order" });
  await using agent = GrpcPeer.agent(hub.tunnelPort, { token });

  await t.step("gets what the hub queued while it was offline, and an answer to its heartbeat", async () => {
    const { message_id, message_type, target_agent_id, text } = (await agent.untilMessages(1))[0]!;
    assert.deepEqual(
      [message_id, message_type, target_agent_id, text],
      [queued.message_id, "order", "ward", "while you were out"],
    );
    await hub.api.untilDrained();
    const { server_time, max_message_bytes } = await agent.untilFrame("heartbeat");
    assert(Math.abs(server_time.seconds - Date.now() / 1000) < 300);
    assert(max_message_bytes > 4_000_000 && max_message_bytes < 4 * 2 ** 20);
  });

  await t.step("is the sender, whatever its envelope claims", async () => {
    const metadata = { from: "other", "stowline.from": "other", "stowline.channel": "lab" };
    assert.equal((await agent.deliver("a", "one", { metadata, correlation_id: "c" })).status, "ASAccepted");
    const [message] = await hub.api.receive(1);
    assert.deepEqual(
      [message.from, message.channel, message.metadata, message.correlation_id, message.text],
      ["ward", "lab", { from: "other" }, "c", "one"],
    );
  });

  await t.step("has repeats dropped by id, also once consumed, and never by sequence", async () => {
    for (const id of ["a", "b", "c", "b"]) {
      assert.equal((await agent.deliver(id, id, { sequence: 5 })).status, "ASAccepted");
    }
    assert.deepEqual((await hub.api.receive(2)).map(({ text }) => text), ["b", "c"]);
  });

  await t.step("has an oversized, unparsable or id-less frame rejected, and the stream goes on", async () => {
    const oversized = await agent.deliver("big", new Uint8Array(4 * 2 ** 20 + 1));
    assert.equal(oversized.status, "ASPermanentlyRejected");
    assert.match(oversized.reason, /limits\.max_frame_bytes/);
    const earlier = agent.frames("ack").length;
    agent.send(Uint8Array.fromHex("0a03626164" + "32ff01"));
    const { message_id, status } = await agent.untilFrame("ack", earlier + 1);
    assert.deepEqual([message_id, status], ["bad", "ASPermanentlyRejected"]);
    agent.send({ message_type: "test" });
    assert.equal((await agent.untilFrame("ack", earlier + 2)).status, "ASPermanentlyRejected");
    const metadata = { big: "m".repeat(40_000) };
    assert.match((await agent.deliver("meta", "x", { metadata })).reason, /limits\.max_metadata_bytes/);
    await agent.deliver("after", "L".repeat(3_000_000));
    assert.deepEqual((await hub.api.receive(1)).map(({ payload }) => payload.length), [3_000_000]);
  });

  await t.step("may use a client certificate, gzip and no heartbeat; its ids are its own", async () => {
    const certificate = makeClientCertificate();
    await hub.run(["peer", "add", "cell", "--agent", "--fingerprint", certificate.fingerprint]);
    await until("the hub knows it", async () => (await hub.api.status()).agents.length === 2);
    await using other = GrpcPeer.agent(hub.tunnelPort, { certificate, gzip: true, heartbeats: false });
    assert.equal((await other.deliver("a", "z".repeat(5000))).status, "ASAccepted");
    assert.equal((await other.deliver("big", new Uint8Array(5 * 2 ** 20))).status, "ASPermanentlyRejected");
    assert.deepEqual((await hub.api.receive(1)).map(({ from, text }) => [from, text]), [["cell", "z".repeat(5000)]]);
  });

  await t.step("is refused without a token, with a wrong one and without the scope", async () => {
    const sender = await hub.client("sender", "--scope", "messages:send,status:read");
    await until("the hub knows it", () => sender.status());
    await using stranger = GrpcPeer.agent(hub.tunnelPort);
    assert.equal((await stranger.untilEvent("end")).code, UNAUTHENTICATED);
    for (const [index, [token, code]] of [["wrong", UNAUTHENTICATED], [sender.token, PERMISSION_DENIED]].entries()) {
      stranger.configure({ token: token as string });
      stranger.dial();
      assert.equal((await stranger.untilEvent("end", index + 2)).code, code);
    }
  });

  await t.step("is thrown out when its peer is disabled, and told to reconnect at shutdown", async () => {
    await hub.run(["peer", "disable", "ward"]);
    assert.equal((await agent.untilEvent("end")).code, UNAUTHENTICATED);
    await hub.run(["peer", "enable", "ward"]);
    await until("the hub knows it", async () => (await hub.api.status()).agents.every((a: never) => a["enabled"]));
    agent.dial();
    await agent.untilEvent("open", 2);
    await hub.stop();
    assert.match((await agent.untilFrame("reconnect")).reason, /shutting down/);
  });
});

Deno.test("the hub pings, and drops an agent that answers nothing", async () => {
  await using lab = new Lab();
  const hub = await lab.hub({ tunnel: { heartbeat: "300ms" } });
  const { token } = await hub.json(["peer", "add", "ward", "--agent"]);
  await hub.start();
  await using agent = GrpcPeer.agent(hub.tunnelPort, { token });
  await agent.untilFrame("ping", 5);
  agent.configure({ heartbeats: false });
  assert.match((await agent.untilEvent("end")).details!, /three heartbeats/);
  await hub.api.untilConnected(false);
});
