// What the delivery loop relies on, over both transports, with real TLS and a relay that counts and can hold back.
import assert from "node:assert/strict";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { KIB, MIB } from "../../src/base/bytes/bytes.ts";
import { systemClock as clock } from "../../src/base/time/clock.ts";
import { type TransportName, TRANSPORTS } from "../../src/peers/links.ts";
import { openStream } from "../../src/tunnel/agent/open_stream.ts";
import { HubListener } from "../../src/tunnel/hub/listener.ts";
import { GRPC, type StreamEnd, type Transport } from "../../src/tunnel/transport.ts";
import { makeCa, makeLeaf } from "../support/certificates.ts";
import { quietRuntime } from "../support/in_process.ts";
import { until } from "../support/wait.ts";

const ca = makeCa();
const keyPair = makeLeaf(ca);

function observe(transport: Transport) {
  const seen = {
    transport,
    heard: 0,
    frames: [] as number[],
    unreadable: [] as string[],
    ending: null as StreamEnd | null,
  };
  transport.start({
    heard: () => seen.heard++,
    frame: (bytes) => seen.frames.push(bytes.length),
    unreadable: (_head, problem) => seen.unreadable.push(problem),
    ended: (ending) => seen.ending ??= ending,
  });
  return seen;
}

async function connectEnds(name: TransportName) {
  const accepted = Promise.withResolvers<ReturnType<typeof observe>>();
  const listener = new HubListener({
    address: { host: "127.0.0.1", port: 0 },
    keyPair,
    maxConnections: 10,
    maxFrameBytes: MIB,
    clock,
    log: quietRuntime().log,
    onRequest: (request) => accepted.resolve(observe(request.accept())),
  });
  const { port } = await listener.listen();
  const relayed = { up: 0, down: 0, upLimit: Infinity };
  const relay = createServer((near) => {
    const far = connect(port, "127.0.0.1");
    near.on("data", (chunk) => {
      far.write(chunk.subarray(0, Math.max(0, relayed.upLimit - relayed.up)), () => near.resume());
      near.pause();
      relayed.up += chunk.length;
    });
    far.on("data", (chunk) => relayed.down += chunk.length).pipe(near);
    near.on("error", () => {}).on("close", () => far.destroy());
    far.on("error", () => {}).on("close", () => near.end());
  }).listen(0, "127.0.0.1");
  await once(relay, "listening");
  const { transport } = await openStream({
    url: new URL(`https://127.0.0.1:${(relay.address() as AddressInfo).port}`),
    transport: name,
    proxy: undefined,
    credentials: { trust: [{ kind: "ca", caPem: ca.certPem }] },
    timeoutMs: 30_000,
    clock,
    instance: "test",
    maxFrameBytes: MIB,
    onResponse: () => {},
  });
  const agent = observe(transport);
  const hub = await accepted.promise;
  return {
    agent,
    hub,
    relayed,
    [Symbol.dispose]() {
      for (const end of [agent, hub]) end.transport.close({ code: GRPC.ok, message: "" });
      relay.close();
      listener.stopAccepting();
      listener.destroy();
    },
  };
}

for (const name of TRANSPORTS) {
  Deno.test(`${name}: an oversized frame is skipped, bytes are counted with TLS, and the end has its status`, async () => {
    using ends = await connectEnds(name);
    const { agent, hub, relayed } = ends;
    for (const size of [0, 10, 3 * MIB, MIB]) agent.transport.send(new Uint8Array(size));
    await until("the frames arrive", () => hub.frames.length === 3);
    assert.deepEqual(hub.frames, [0, 10, MIB]);
    assert.match(hub.unreadable.join(), /^Its frame of 3 ?Mi?B is larger/);

    // The counts of what is sent leave the handshake out.
    await until("both ends agree with the relay", () => {
      const [site, centre] = [agent.transport.wireBytes(), hub.transport.wireBytes()];
      return centre.received === relayed.up && site.received === relayed.down &&
        Math.abs(relayed.up - site.sent) < KIB && Math.abs(relayed.down - centre.sent) < 2 * KIB;
    });

    hub.transport.send(new Uint8Array(7));
    hub.transport.close({ code: GRPC.permissionDenied, message: "é".repeat(100) });
    const ending = await until("the agent hears of it", () => agent.ending);
    assert.deepEqual([agent.frames, ending.code], [[7], GRPC.permissionDenied]);
    assert.match(ending.message, /^é{61,}$/);
  });

  Deno.test(`${name}: part of a frame is a sign of life`, async () => {
    using ends = await connectEnds(name);
    const { agent, hub, relayed } = ends;
    relayed.upLimit = relayed.up + 40 * KIB;
    agent.transport.send(new Uint8Array(60 * KIB));
    await until("it is heard", () => hub.heard > 0);
    assert.deepEqual(hub.frames, []);
  });

  Deno.test(`${name}: an end that is paused stops taking bytes from the network`, async () => {
    using ends = await connectEnds(name);
    const { agent, hub } = ends;
    for (const [from, to] of [[agent, hub], [hub, agent]] as const) {
      await until("the stream is open", () => {
        from.transport.send(new Uint8Array(1));
        return to.frames.length > 0;
      });
      to.transport.pause();
      const before = to.transport.wireBytes().received;
      for (let count = 0; count < 16; count++) from.transport.send(new Uint8Array(MIB));
      let readings = [0];
      await until("no more arrives", () => {
        readings = [to.transport.wireBytes().received - before, ...readings].slice(0, 8);
        return readings[0]! > 0 && readings[0] === readings[7];
      });
      assert(readings[0]! < 6 * MIB, `It took ${readings[0]} bytes.`);
      to.transport.resume();
      await until("the rest arrives", () => to.frames.filter((size) => size === MIB).length === 16);
    }
  });
}
