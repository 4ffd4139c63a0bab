// What a real broker does not do on request. tests/system/ has the tests against Mosquitto.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import mqttPacket, { type Packet } from "mqtt-packet";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { add, fillStore, startTcp, untilInboxEmpty, untilState } from "../../integrations/support.ts";

Deno.test("MQTT with a broker that knows only 3.1.1", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { storage: { max_bytes: "2MiB" } });
  const heard: Packet[] = [];
  const all = <Cmd extends Packet["cmd"]>(cmd: Cmd) =>
    heard.filter((packet): packet is Extract<Packet, { cmd: Cmd }> => packet.cmd === cmd);
  let [toSource, acksPublishes] = [(_packet: Packet) => {}, false];
  await using broker = await startTcp((socket) => {
    const [parser, say] = [mqttPacket.parser(), (packet: Packet) => void socket.write(mqttPacket.generate(packet))];
    socket.on("data", (bytes) => parser.parse(bytes as Buffer));
    parser.on("packet", (packet) => {
      heard.push(packet);
      const { cmd, messageId } = packet;
      if (cmd === "connect") {
        say({ cmd: "connack", sessionPresent: false, returnCode: packet.protocolVersion === 5 ? 1 : 0 });
      }
      if (cmd === "subscribe") (toSource = say)({ cmd: "suback", messageId, granted: [1] });
      if (cmd === "pingreq") say({ cmd: "pingresp" });
      if (cmd === "publish" && acksPublishes) say({ cmd: "puback", messageId });
    });
  });
  const url = `mqtt://127.0.0.1:${broker.port}`;

  await t.step("a full store gets no PUBACK, and the keep-alive goes on", async () => {
    await add(agent, "in", "mqtt-source", { url, topic: "sensors/#", keepalive: "1s" });
    await until("it has subscribed", () => all("subscribe").length > 0);
    assert.deepEqual(all("connect").map(({ protocolVersion, clean }) => [protocolVersion, clean]), [[5, false], [
      4,
      false,
    ]]);
    await hub.stop();
    await fillStore(agent);
    // More than the source reads ahead.
    const ids = Array.from({ length: 30 }, (_, index) => index + 1);
    for (const messageId of ids) {
      const payload = String(messageId).padEnd(100_000);
      toSource({ cmd: "publish", topic: "sensors/a", payload, qos: 1, messageId, dup: false, retain: false });
    }
    await untilState(agent, "in", "failing", /full/);
    const pings = all("pingreq").length;
    await until("it has pinged on", () => all("pingreq").length >= pings + 3);
    assert.deepEqual(all("puback"), []);
    await hub.start();
    assert.deepEqual((await hub.api.receive(30, { channel: "default" })).map(({ text }) => Number(text)), ids);
    await until("all are acknowledged", () => all("puback").length >= 30);
    assert.deepEqual(all("puback").map(({ messageId }) => messageId), ids);
    assert.equal(all("subscribe").length, 1);
  });

  await t.step("the sink settles only after a PUBACK", async () => {
    await add(agent, "out", "mqtt-sink", { url, topic: "commands/{type}", channel: "default", timeout: "500ms" });
    await hub.api.send("open", { to: "site", type: "valve" });
    await untilState(agent, "out", "failing", /did not acknowledge/);
    assert.equal(agent.sql("SELECT 1 FROM inbox").length, 1);
    acksPublishes = true;
    await untilInboxEmpty(agent);
    assert.deepEqual([...new Set(all("publish").map(({ topic, payload, qos }) => `${topic} ${payload} ${qos}`))], [
      "commands/valve open 1",
    ]);
    await agent.stop();
  });
});
