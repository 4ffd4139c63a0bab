import assert from "node:assert/strict";
import { join } from "node:path";
import { add, deadLetterReasons, untilState } from "../../integrations/support.ts";
import { makeCa, makeClientCertificate, makeLeaf } from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";
import { Mosquitto } from "./mosquitto.ts";

Deno.test("MQTT against Mosquitto", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const file = (name: string, text: string) => (Deno.writeTextFileSync(join(lab.dir, name), text), join(lab.dir, name));
  const [ca, securePort] = [makeCa(), await reservePort()];
  const [leaf, client] = [makeLeaf(ca), makeClientCertificate("site", ca)];
  const [ca_file, passwords] = [file("ca.pem", ca.certPem), file("passwords", "")];
  assert.equal((await new TestProcess(["mosquitto_passwd", "-b", passwords, "site", "right"]).exited).code, 0);
  await using broker = await Mosquitto.start(lab, [
    `listener ${securePort} 127.0.0.1`,
    `cafile ${ca_file}`,
    `certfile ${file("broker.pem", leaf.certPem)}`,
    `keyfile ${file("broker.key", leaf.keyPem)}`,
    "require_certificate true",
    `password_file ${passwords}`,
    `acl_file ${file("acl", "user site\ntopic readwrite allowed/#\n")}`,
  ]);
  const received = async (count: number) =>
    (await hub.api.receive(count)).map(({ metadata, text }) => `${metadata.topic} ${text}`);

  for (const version of ["5", "3.1.1"]) {
    const [name, root] = [`in-${version}`, `v${version}`];
    await t.step(
      `${version}: a retained message is taken once, and the session keeps what comes meanwhile`,
      async () => {
        await broker.publish(`${root}/old`, "retained", "-r");
        await add(agent, name, "mqtt-source", { url: broker.url, topic: `${root}/#`, version });
        assert.deepEqual(await received(1), [`${root}/old retained`]);
        await broker.publish(`${root}/new`, "live", "-r");
        assert.deepEqual(await received(1), [`${root}/new live`]);
        await agent.run(["integration", "disable", name]);
        await untilState(agent, name, "disabled");
        for (const _ of [1, 2]) await broker.publish(`${root}/t`, "21");
        await agent.run(["integration", "enable", name]);
        await broker.untilLogged(`SUBACK to stowline-site-${name}`, 2);
        await broker.publish(`${root}/t`, "last");
        assert.deepEqual(await received(3), ["21", "21", "last"].map((text) => `${root}/t ${text}`));
      },
    );

    await t.step(`${version}: what the sink publishes does not come back`, async () => {
      const seen = await broker.subscribe(`${root}/commands/#`);
      await add(agent, `out-${version}`, "mqtt-sink", {
        url: broker.url,
        topic: `${root}/commands/{topic}`,
        channel: root,
        version,
      });
      await hub.api.send("open", { to: "site", channel: root }, { "stowline-meta-topic": "valve" });
      await until("the command is published", () => seen().length > 0);
      await broker.publish(`${root}/t`, "after");
      assert.deepEqual(await received(1), [`${root}/t after`]);
      assert.deepEqual(seen(), [`${root}/commands/valve open`]);
    });
  }

  await t.step("a sink on the hub does not feed the agent's source either", async () => {
    const seen = await broker.subscribe("v5/echo");
    await add(hub, "back", "mqtt-sink", { url: broker.url });
    for (const [index, text] of ["one", "two"].entries()) {
      await broker.publish("v5/echo", text);
      await until("it is published again", () => seen().length >= 2 * (index + 1));
    }
    assert.deepEqual(seen(), ["one", "one", "two", "two"].map((text) => `v5/echo ${text}`));
  });

  await t.step("TLS, a client certificate, a changed password and access rules", async () => {
    await agent.run(["credential", "put", "broker", "wrong"]);
    await agent.run(["credential", "put", "client-key", "-"], { stdin: client.keyPem });
    await add(agent, "secure", "mqtt-sink", {
      url: `mqtts://127.0.0.1:${securePort}`,
      channel: "secure",
      username: "site",
      password: "broker",
      cert_file: file("client.pem", client.certPem),
      key: "client-key",
    });
    const seen = await broker.subscribe("allowed/#");
    const topics = ["allowed/#", "allowed/a", "forbidden/a"];
    await hub.api.sendBatch(
      topics.map((topic) => ({ to: "site", channel: "secure", payload: "x", metadata: { topic } })),
    );
    await untilState(agent, "secure", "failing", /ca_file/);
    await agent.run(["integration", "update", "secure", "--set", `ca_file=${ca_file}`]);
    await untilState(agent, "secure", "failing", /username and password/);
    await agent.run(["credential", "put", "broker", "right"]);
    await untilState(agent, "secure", "failing", /access rules/);
    await until("the allowed one is published", () => seen().join() === "allowed/a x");
    assert.match((await deadLetterReasons(agent)).join(), /^It has no topic/);
    assert.equal(agent.sql("SELECT sum(waiting) AS waiting FROM inbox_lanes")[0]!.waiting, 1);
  });
});
