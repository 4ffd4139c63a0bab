// A hub's WebSocket as the manual describes it, against the runtime's own client, which shares no code with `ws`.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { AgentMessageEnvelopeSchema, CloudMessageEnvelopeSchema } from "../../../src/tunnel/wire/tunnel_pb.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const PATH = "/stowline.tunnel.v1.TunnelService/Open";

function frameOf(messageId: string, bytes: number) {
  const envelope = create(AgentMessageEnvelopeSchema, {
    messageId,
    messageType: "test",
    payload: new Uint8Array(bytes),
  });
  const frame = Buffer.concat([Buffer.alloc(5), toBinary(AgentMessageEnvelopeSchema, envelope)]);
  frame.writeUInt32BE(frame.length - 5, 1);
  return frame;
}

async function open(port: number, token: string) {
  const headers = { authorization: `Bearer ${token}` };
  const socket = new WebSocket(`ws://127.0.0.1:${port}${PATH}`, { protocols: ["stowline.tunnel.v1"], headers });
  const client = { socket, acks: [], closed: once(socket, "close").then(([event]) => event.code) };
  let bytes = Buffer.alloc(0);
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => {
    bytes = Buffer.concat([bytes, Buffer.from(data)]);
    while (bytes.length >= 5 && bytes.length >= 5 + bytes.readUInt32BE(1)) {
      const end = 5 + bytes.readUInt32BE(1);
      const { control } = fromBinary(CloudMessageEnvelopeSchema, bytes.subarray(5, end));
      if (control.case === "ack") client.acks.push(control.value);
      bytes = bytes.subarray(end);
    }
  };
  await once(socket, "open");
  return client;
}

Deno.test("a hub without TLS", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub({ tunnel: { plaintext: true }, limits: { max_frame_bytes: "4MiB" } });
  const { token } = await hub.json(["peer", "add", "ward", "--agent"]);
  await hub.start();

  await t.step("takes frames cut anywhere, rejects only an oversized one, and closes with a status", async () => {
    const { socket, acks, closed } = await open(hub.tunnelPort, token);
    const bytes = Buffer.concat([frameOf("a", 1), frameOf("big", 5_000_000), frameOf("b", 2)]);
    socket.send(bytes.subarray(0, 3));
    for (let offset = 3; offset < bytes.length; offset += 2 ** 20) {
      socket.send(bytes.subarray(offset, offset + 2 ** 20));
    }
    assert.deepEqual((await hub.api.receive(2)).map(({ payload }) => payload.length), [1, 2]);
    await until("all are answered", () => acks.length === 3);
    assert.match(acks.find(({ messageId }) => messageId === "big").reason, /limits\.max_frame_bytes/);
    socket.send("text");
    assert.equal(await closed, 4013);
  });

  await t.step("answers what is no tunnel with a status", async () => {
    const upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n";
    const key = `Sec-WebSocket-Key: ${"A".repeat(22)}==\r\n`;
    const cases = [
      ["/", "", /^HTTP\/1.1 426/],
      ["/other", upgrade + key, /^HTTP\/1.1 404/],
      [PATH, `${upgrade}Authorization: Bearer ${token}\r\n`, /^HTTP\/1.1 400/],
      [PATH, `${upgrade}${key}Authorization: Bearer wrong\r\n`, /^HTTP\/1.1 401[^]*grpc-status: 16/],
      [PATH, `X: ${"x".repeat(20_000)}\r\n`, /^HTTP\/1.1 431/],
    ] as const;
    for (const [path, headers, answer] of cases) {
      const socket = connect(hub.tunnelPort, "127.0.0.1");
      socket.write(`GET ${path} HTTP/1.1\r\nHost: hub\r\n${headers}\r\n`);
      assert.match(Buffer.concat(await socket.toArray()).toString(), answer);
    }
  });

  await t.step("is reached through a filter that swallows HTTP/2 without a word", async () => {
    const filter = createServer((near) => {
      near.on("error", () => {}).once("data", (first) => {
        if (first.toString().startsWith("PRI")) return;
        const far = connect(hub.tunnelPort, "127.0.0.1").on("error", () => near.destroy());
        far.write(first);
        near.pipe(far).pipe(near);
      });
    }).listen(0, "127.0.0.1");
    await once(filter, "listening");
    const url = `http://127.0.0.1:${(filter.address() as AddressInfo).port}`;
    const agent = await lab.agent(hub, {
      tunnel: { url, plaintext: true, heartbeat: "300ms" },
      outbox: { max_attempts: 1 },
    });
    try {
      await agent.run(["send", "--type", "test"], { stdin: "through" });
      await agent.start();
      assert.equal((await hub.api.receive(1))[0].text, "through");
      assert.equal((await agent.api.status()).tunnel.transport, "websocket");
    } finally {
      filter.close();
    }
  });
});
