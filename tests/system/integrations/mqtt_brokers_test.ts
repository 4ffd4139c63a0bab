// Changed filters, retained messages, properties and a broker's limits, against Mosquitto.
import assert from "node:assert/strict";
import { add, deadLetterReasons, untilInboxEmpty, untilState } from "../../integrations/support.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { Mosquitto } from "./mosquitto.ts";

Deno.test("MQTT sessions and limits at Mosquitto", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { limits: { max_metadata_bytes: "1KiB" } });
  await using broker = await Mosquitto.start(lab, ["message_size_limit 1000", "max_packet_size 5000"]);
  const { url } = broker;
  const texts = async (count: number) => (await hub.api.receive(count)).map(({ text }) => text);
  const update = (name: string, setting: string) => agent.run(["integration", "update", name, "--set", setting]);
  const untilLeftOut = (name: string, cause: string, count: number) =>
    until(`${name} has counted ${count} ${cause}`, async () => {
      const { integrations } = await agent.api.status();
      return integrations.find((each: { name: string }) => each.name === name).left_out[cause] === count;
    });

  for (const version of ["5", "3.1.1"]) {
    const root = `v${version}`;
    await t.step(`${version}: the session holds only today's filters`, async () => {
      const name = `filters-${version}`;
      const id = `stowline-site-${name}`;
      await add(agent, name, "mqtt-source", { url, version, topic: `${root}/f/a/b,$share/g/${root}/shared` });
      await broker.untilLogged(`SUBACK to ${id}`, 2);
      await agent.stop();
      await update(name, `topic=${root}/f/+/b,${root}/f/a/+`);
      await broker.publish(`${root}/shared`, "handed to this member");
      await agent.start();
      await broker.untilLogged(`UNSUBACK to ${id}`);
      const member = await broker.subscribe(`$share/g/${root}/shared`);
      for (const text of ["21", "21", "last"]) {
        await broker.publish(`${root}/shared`, text);
        await broker.publish(`${root}/f/a/b`, text);
      }
      assert.deepEqual(await texts(4), ["handed to this member", "21", "21", "last"]);
      await until("the other member has all", () => member().length === 3);
      if (version === "5") await untilLeftOut(name, "overlap", 3);
      await agent.run(["integration", "remove", name]);
      await broker.untilLogged(`UNSUBACK to ${id}`, 2);
    });

    await t.step(`${version}: a retained message comes again only if it is news`, async () => {
      const name = `door-${version}`;
      const door = `${root}/door`;
      const inNewSession = async (retained: string) => {
        await agent.run(["integration", "disable", name]);
        await untilState(agent, name, "disabled");
        await broker.publish(door, retained, "-r", "-i", `stowline-site-${name}`);
        await agent.run(["integration", "enable", name]);
      };
      await broker.publish(door, "closed", "-r");
      await add(agent, name, "mqtt-source", { url, version, topic: door });
      assert.deepEqual(await texts(1), ["closed"]);
      await broker.publish(door, "open", "-r");
      assert.deepEqual(await texts(1), ["open"]);
      await inNewSession("closed");
      assert.deepEqual(await texts(1), ["closed"]);
      await inNewSession("closed");
      await untilLeftOut(name, "retained", 1);
      await untilLeftOut(name, "lost_session", 2);
      await broker.publish(`${root}/window`, "ajar", "-r");
      await update(name, `topic=${door},${root}/window`);
      assert.deepEqual(await texts(1), ["ajar"]);
    });
  }

  await t.step("3.1.1: a sink that may publish anywhere hides only its own messages", async () => {
    const version = "3.1.1";
    await add(agent, "sensors", "mqtt-source", { url, version, topic: "sensors/#" });
    await add(agent, "devices", "mqtt-sink", { url, version, channel: "commands" });
    await broker.untilLogged("SUBACK to stowline-site-sensors");
    await hub.api.send("4.5", { to: "site", channel: "commands" }, { "stowline-meta-topic": "sensors/fridge" });
    await untilLeftOut("sensors", "own_message", 1);
    for (const text of ["4.5", "4.6"]) await broker.publish("sensors/fridge", text);
    assert.deepEqual(await texts(2), ["4.5", "4.6"]);
  });

  await t.step("what exceeds the node's limits is counted, and holds up nothing", async () => {
    await add(agent, "wordy", "mqtt-source", { url, topic: "wordy/#" });
    await broker.untilLogged("SUBACK to stowline-site-wordy");
    await broker.publish(`wordy/${"x".repeat(2000)}`, "lost", "-q", "0");
    await broker.publish("wordy/a", "kept", "-V", "5", "-D", "publish", "user-property", "a", "x".repeat(2000));
    assert.deepEqual(await texts(1), ["kept"]);
    await untilLeftOut("wordy", "too_large", 1);
    await untilLeftOut("wordy", "user_properties", 1);
  });

  await t.step("two integrations cannot have one session", async () => {
    await add(agent, "twin", "mqtt-source", { url, topic: "x", client_id: "stowline-site-sensors" });
    await untilState(agent, "twin", "failing", /sensors has the same client id/);
  });

  await t.step("properties and the retain flag travel, and a sink restores them", async () => {
    await add(agent, "rich", "mqtt-source", { url, topic: "rich/#", channel: "rich" });
    await add(hub, "copy", "mqtt-sink", { url, topic: "copy/{topic}", channel: "rich", retain: "keep" });
    await broker.untilLogged("SUBACK to stowline-site-rich");
    const seen = await broker.subscribe("copy/#", "-V", "5", "--retain-as-published", "-F", "%r|%P|%D|%R|%C|%F|%p");
    const properties = [
      ["user-property", "a", "1"],
      ["user-property", "b", "2"],
      ["user-property", "a", "3"],
      ["correlation-data", "\x01\x02"],
      ["response-topic", "back"],
      ["content-type", "text/plain"],
      ["payload-format-indicator", "1"],
    ];
    await broker.publish("rich/a", "one", "-r", "-V", "5", ...properties.flatMap((each) => ["-D", "publish", ...each]));
    await broker.publish("rich/a", "two");
    await until("both are published again", () => seen().length === 2);
    assert.equal(seen()[0], "1|a:1 b:2 a:3 stowline-via:site,hub|\x01\x02|back|text/plain|1|one");
    assert.match(seen()[1]!, /^0\|stowline-via:site,hub\|.*two$/);
  });

  await t.step("a message beyond either size limit is one dead letter", async () => {
    await add(agent, "limited", "mqtt-sink", { url, topic: "limited", channel: "limited" });
    const seen = await broker.subscribe("limited");
    const payloads = ["x".repeat(2000), "first", "x".repeat(6000), "second"];
    await hub.api.sendBatch(payloads.map((payload) => ({ to: "site", channel: "limited", payload })));
    await until("the small ones are published", () => seen().length === 2);
    await untilInboxEmpty(agent);
    assert.deepEqual(await deadLetterReasons(agent), Array(2).fill("It is larger than the broker accepts."));
    assert.equal(broker.log.split("Dropped too large PUBLISH").length - 1, 1);
  });
});
