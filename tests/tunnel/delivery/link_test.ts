// Both ends of a stream in virtual time. One store holds the sender's outbox and the receiver's inbox.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { zstdCompressSync } from "node:zlib";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { makeFilesInstant } from "../../../scripts/simulation/instant_files.ts";
import { OUTCOMES } from "../../../src/base/message/own_channels.ts";
import { AgentLink } from "../../../src/tunnel/agent/agent_link.ts";
import { RateLimit } from "../../../src/tunnel/delivery/rate_limit.ts";
import { HubLink } from "../../../src/tunnel/hub/hub_link.ts";
import type { Transport, TransportEvents } from "../../../src/tunnel/transport.ts";
import { MAX_UNPACKED_BYTES } from "../../../src/tunnel/wire/packing.ts";
import { AgentMessageEnvelopeSchema } from "../../../src/tunnel/wire/tunnel_pb.ts";
import { openNode } from "../../health/node.ts";

const IGNORE = () => {};

async function openLink(rate = 0, prepare = async (_node: Awaited<ReturnType<typeof openNode>>) => {}, stallMs = 0) {
  const closing = new AsyncDisposableStack();
  closing.use(makeFilesInstant());
  const node = closing.use(await openNode("agent"));
  const { time, services: { outbox, inbox, links, runtime: { clock, log } } } = node;
  await prepare(node);
  const stallEndMs = time.nowMs + stallMs;
  const wire = { rate, sentBytes: 0, sent: [] as Uint8Array[], alter: (frame: Uint8Array) => frame };
  const events: TransportEvents[] = [];
  const transportOf = (end: number): Transport => ({
    start: (given) => events[end] = given,
    send(frame) {
      if (end === 0) wire.sentBytes += frame.length;
      if (end === 0) wire.sent.push(frame);
      time.after(Math.max(5, stallEndMs + 1 - time.nowMs), () => {
        events[1 - end]!.heard();
        events[1 - end]!.frame(end === 0 ? wire.alter(frame) : frame);
      });
    },
    pause: IGNORE,
    resume: IGNORE,
    close: IGNORE,
    wireBytesRead: () => 0,
    wireBytes: () => ({ sent: 0, received: 0 }),
  });
  const common = { clock, log, heartbeatMs: 10_000, ackTimeoutMs: 30_000, window: 4096, permits: () => true };
  const agent = new AgentLink({
    ...common,
    transport: transportOf(0),
    outbox: outbox.readerFor("hub"),
    inbox: inbox.writerFor("hub"),
    rate: new RateLimit(clock, () => wire.rate),
    compresses: () => true,
    shownAt: { links, peer: "hub" },
    backlog: { waiting: 0, deadLetters: 0, heldFrom: 0 },
    onHeard: IGNORE,
    onReport: IGNORE,
  });
  const hub = new HubLink({
    ...common,
    transport: transportOf(1),
    outbox: outbox.readerFor("site"),
    inbox: inbox.writerFor("site"),
    peerId: "site",
    maxMessageBytes: 2 ** 31,
    maxFrameBytes: 2 ** 24,
    pins: () => [],
    conflict: () => "",
    onReport: IGNORE,
  });
  for (const end of [hub, agent]) {
    end.start();
    closing.defer(async () => {
      end.close({ message: "The test is over." });
      await time.finish(end.ended);
    });
  }
  time.leap(stallMs);
  await time.pass(100);
  const arrived = async (channel: string) =>
    (await node.status()).channels.find((one) => one.channel === channel)?.inbox.waiting ?? 0;
  return { node, wire, agent, hub, arrived, [Symbol.asyncDispose]: () => closing.disposeAsync() };
}

async function assertAlarmsPass({ node, arrived }: Awaited<ReturnType<typeof openLink>>) {
  for (let count = 1; count <= 3; count++) {
    await node.send("hub", "alarms");
    await node.time.pass(1500);
    assert.equal(await arrived("alarms"), count);
  }
}

for (const [what, count, bytes] of [["a large message", 1, 40_000], ["a backlog", 20, 1000]] as const) {
  Deno.test(`under a cap, alarms pass ${what} on each of twelve channels, and all channels move`, async () => {
    await using link = await openLink(10_000);
    const { node, wire } = link;
    for (let channel = 0; channel < 12; channel++) {
      const payloads = Array.from({ length: count }, () => randomBytes(bytes));
      await Promise.all(payloads.map((payload) => node.send("hub", `bulk-${channel}`, 1, payload)));
    }
    await node.time.pass(5000);
    const before = wire.sentBytes;
    await assertAlarmsPass(link);
    assert(Math.abs((wire.sentBytes - before) / 45_000 - 1) < 0.15, `${wire.sentBytes - before} bytes were sent.`);
    assert(await node.time.runUntil(() => wire.sentBytes >= 12 * count * bytes * 0.95, 300_000));
    await node.time.pass(30_000);
    for (let channel = 0; channel < 12; channel++) assert.equal(await link.arrived(`bulk-${channel}`), count);
  });
}

Deno.test("when a cap is lowered, alarms pass at once, and the time to drain follows it", async () => {
  await using link = await openLink(200_000);
  const { node, wire } = link;
  await node.send("hub", "files", 1, randomBytes(1_000_000));
  await node.time.pass(3100);
  wire.rate = 2000;
  await assertAlarmsPass(link);
  const { links, runtime: { clock } } = node.services;
  const leftMs = links.all().get("hub")!.drains_at! - clock.wallMs();
  const expectedMs = (1_000_000 - wire.sentBytes) / 2;
  assert(Math.abs(leftMs / expectedMs - 1) < 0.5, `${leftMs} ms is not near ${expectedMs}.`);
});

Deno.test("a compressed frame beyond its bound is one dead letter, and the stream goes on", async () => {
  await using link = await openLink();
  const { node, wire, agent, hub, arrived } = link;
  const zstd = zstdCompressSync(new Uint8Array(MAX_UNPACKED_BYTES + 1));
  wire.alter = (frame) => {
    const { messageId, control } = fromBinary(AgentMessageEnvelopeSchema, frame);
    if (control.case !== "packed") return frame;
    wire.alter = (later) => later;
    const envelope = create(AgentMessageEnvelopeSchema, { messageId, control: { case: "packed", value: { zstd } } });
    return toBinary(AgentMessageEnvelopeSchema, envelope);
  };
  await node.send("hub", "lab", 4, new Uint8Array(20_000));
  await node.time.pass(120_000);
  await node.send("hub", "lab", 1, new Uint8Array(20_000));
  await node.time.pass(1000);
  const { outbox } = await node.status();
  assert.deepEqual([outbox.dead_letter, outbox.pending + outbox.in_flight + outbox.retryable, await arrived("lab")], [
    1,
    0,
    4,
  ]);
  assert(agent.isOpen && hub.isOpen);
});

Deno.test("a peer that is known gets the gap report before any message", async () => {
  await using link = await openLink(0, async (node) => {
    const report = { storeId: "a".repeat(32), peerStoreId: "", accepted: [], gaps: [] };
    await node.time.finish(node.services.inbox.writerFor("hub").gaps.compare(report));
    await node.send("hub", "lab");
  });
  const kinds = link.wire.sent.map((frame) => fromBinary(AgentMessageEnvelopeSchema, frame).control.case);
  assert.equal(kinds.find((kind) => kind !== "heartbeat" && kind !== "pong"), "lanes");
  assert.equal(await link.arrived("lab"), 1);
});

Deno.test("a stall before the first heartbeat is not taken for a peer without features", async () => {
  await using link = await openLink(0, undefined, 120_000);
  const { features } = link.node.services.local;
  assert.equal(features.understands("site", OUTCOMES), "yes");
  assert.notEqual(features.understands("hub", OUTCOMES), "no");
});
