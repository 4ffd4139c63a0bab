// What a real broker does not do on request.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import mqttPacket, { type IPublishPacket, type Packet } from "mqtt-packet";
import { systemClock } from "../../../src/base/time/clock.ts";
import type { IntegrationHost, SinkMessage } from "../../../src/integrations/contract.ts";
import { create } from "../../../src/integrations/mqtt/sink.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { until } from "../../support/wait.ts";
import { startTcp } from "../support.ts";

type Say = (packet: Packet) => void;

async function startSink(
  onPublish: (packet: IPublishPacket, say: Say, socket: Socket) => void,
  { properties = {}, settings = {}, lostLogins = 0 } = {},
) {
  const versions: number[] = [];
  const broker = await startTcp((socket) => {
    const parser = mqttPacket.parser();
    const say: Say = (packet) => void socket.write(mqttPacket.generate(packet, { protocolVersion: versions.at(-1) }));
    socket.on("data", (bytes) => parser.parse(bytes as Buffer));
    parser.on("packet", (packet) => {
      if (packet.cmd === "publish") onPublish(packet, say, socket);
      if (packet.cmd !== "connect") return;
      if (versions.push(packet.protocolVersion!) <= lostLogins) socket.destroy();
      else say({ cmd: "connack", sessionPresent: false, returnCode: 0, reasonCode: 0, properties });
    });
  });
  const host = { clock: systemClock, nodeName: "site", integrations: () => [] } as unknown as IntegrationHost;
  const all = { url: `mqtt://127.0.0.1:${broker.port}`, topic: "t", ...settings };
  const sink = create(setupOf({ name: "out", type: "mqtt-sink", enabled: true, settings: all }, host));
  const stop = new AbortController();
  return {
    versions,
    async deliver(id: string, metadata = {}) {
      const heading = { type: "t", contentType: "", correlationId: "", metadata };
      const message = { id, from: "hub", channel: id, size: id.length, heading, chunks: () => [Buffer.from(id)] };
      return (await sink.deliver(message as unknown as SinkMessage, stop.signal)).kind;
    },
    async [Symbol.asyncDispose]() {
      stop.abort();
      await broker[Symbol.asyncDispose]();
    },
  };
}

const acknowledge = ({ messageId }: IPublishPacket, say: Say) => say({ cmd: "puback", messageId, reasonCode: 0 });

Deno.test("lanes await their PUBACKs together, up to the broker's Receive Maximum", async () => {
  const held: (() => void)[] = [];
  await using sink = await startSink((packet, say) => held.push(() => acknowledge(packet, say)), {
    properties: { receiveMaximum: 3 },
  });
  const outcomes = Promise.all([..."abcdef"].map((id) => sink.deliver(id)));
  for (const _round of [1, 2]) {
    await until("three are in flight", () => held.length >= 3);
    assert.equal(held.length, 3);
    for (const release of held.splice(0).reverse()) release();
  }
  assert.deepEqual(await outcomes, Array(6).fill("taken"));
});

Deno.test("a hang-up is blamed only on a message that went alone", async () => {
  let count = 0;
  await using sink = await startSink((packet, say, socket) => {
    if (++count === 1) return;
    if (count === 2 || String(packet.payload) === "huge") socket.destroy();
    else acknowledge(packet, say);
  }, { settings: { version: "3.1.1" } });
  const both = () => Promise.all([sink.deliver("small"), sink.deliver("huge")]);
  assert.deepEqual(await both(), ["later", "later"]);
  assert.deepEqual(await both(), ["taken", "unanswered"]);
});

Deno.test("a reason code says whose fault it is", async () => {
  await using sink = await startSink(({ payload, messageId }, say) => {
    const [cmd, code] = String(payload).split(" ");
    say({ cmd, messageId, reasonCode: Number(code) } as Packet);
  });
  const expected = {
    "puback 0x10": "taken",
    "puback 0x87": "failed",
    "puback 0x95": "refused",
    "puback 0x97": "later",
    "disconnect 0x95": "refused",
    "disconnect 0x8b": "later",
  };
  for (const [answer, kind] of Object.entries(expected)) assert.equal(await sink.deliver(answer), kind, answer);
  assert.equal(await sink.deliver("puback 0", { "user-properties": '[["a", "\\u0000"]]' }), "unfit");
});

Deno.test("a lost login is no reason to give up MQTT 5", async () => {
  await using sink = await startSink(acknowledge, { lostLogins: 1 });
  await assert.rejects(sink.deliver("a"), /set version=3\.1\.1/);
  assert.equal(await sink.deliver("a"), "taken");
  assert.deepEqual(sink.versions, [5, 5]);
});

Deno.test("what the broker lacks is an outage, with its cause", async () => {
  await using qos0 = await startSink(acknowledge, { properties: { maximumQoS: 0 } });
  await assert.rejects(qos0.deliver("a"), /only QoS 0/);
  await using sink = await startSink(acknowledge, {
    properties: { retainAvailable: false },
    settings: { retain: "keep" },
  });
  assert.equal(await sink.deliver("a"), "taken");
  await assert.rejects(sink.deliver("b", { retain: "true" }), /retain=false/);
});
