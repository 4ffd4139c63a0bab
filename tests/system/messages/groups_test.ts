import assert from "node:assert/strict";
import { join } from "node:path";
import { Client } from "../../../client.ts";
import { untilState } from "../../integrations/support.ts";
import { addUser, ConsoleClient } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

Deno.test("groups: one send reaches every member, also one that is offline, from each way in", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const away = await lab.agent(hub, {}, "away");
  await Promise.all(["site", "away"].map((name) => hub.run(["peer", "update", name, "--group", "wards"])));
  const client = new Client({ url: hub.api.url, token: hub.api.token });
  const spooled = () => [...Deno.readDirSync(join(hub.dir, "data/stowline.spool"))].length;
  const [large, middle] = ["L".repeat(2_000_000), "M".repeat(50_000)];
  const sent = ["small", large, middle, "batched", "streamed", middle, "from a folder"];
  let id = "";

  await t.step("HTTP, the client, the command line and a source take a group", async () => {
    const metrics = async () => await (await hub.api.fetch("/metrics")).text();
    await until(
      "the hub knows the group",
      async () => /^stowline_group_agents\{group="wards"\} 2$/m.test(await metrics()),
    );
    const message = { type: "t", toGroup: "wards" };
    const answer = await hub.api.expect(202, "POST", "/v1/messages?type=t&to_group=wards", "small");
    assert.deepEqual(answer.messages.map(({ to }) => to), ["away", "site"]);
    const first = await client.send({ ...message, payload: large, idempotencyKey: "k" });
    assert.deepEqual(await client.send({ ...message, payload: large, idempotencyKey: "k" }), first);
    const batch = await client.sendBatch([{ ...message, payload: middle }, { ...message, payload: "batched" }]);
    const streamed = await Array.fromAsync(client.stream([{ ...message, payload: "streamed" }]));
    for (const { messages } of [first, ...batch, ...streamed]) {
      assert.equal(new Set(messages.map(({ id }) => id)).size, 2);
    }
    id = (await hub.json(["send", "--type", "t", "--to-group", "wards"], { stdin: middle })).message_id;

    const folder = join(hub.dir, "drop");
    Deno.mkdirSync(folder);
    const source = ["integration", "add", "drop", "--type", "folder-source", "--set", `path=${folder}`, "--set"];
    assert.match((await hub.try([...source, "to_group=ward"])).stderr, /No agent is in the group "ward"/);
    await hub.run([...source, "to_group=wards", "--set", "settle=1s"]);
    // A source waits longer for a file that was there before it started.
    await untilState(hub, "drop", "running");
    Deno.writeTextFileSync(join(folder, "note"), "from a folder");
    await hub.api.expect(404, "POST", "/v1/messages?type=t&to_group=nobody", "x");
    await agent.api.expect(400, "POST", "/v1/messages?type=t&to_group=wards", "x");
    assert.deepEqual((await agent.api.receive(sent.length)).map(({ size }) => size), sent.map(({ length }) => length));
  });

  await t.step("the command line, the client, the metrics and the console show who lacks it", async () => {
    const statuses = async () => (await client.groupState(id)).messages.map(({ status }) => status).join();
    await until("one member has it", async () => await statuses() === "pending,acked");
    const shown = await hub.json(["outbox", "groups", id, "--missing"]);
    assert.deepEqual([shown.delivered, shown.members, shown.messages.map(({ to }) => to)], [1, 2, ["away"]]);
    assert.equal((await hub.json(["outbox", "groups", "--missing"])).sends.length, sent.length);
    await addUser(hub, "ada");
    const browser = new ConsoleClient(hub.api.url);
    await browser.logIn("ada");
    assert.match((await browser.page("/outbox")).text, /Sent to groups/);
    assert.match((await browser.page("/outbox/groups")).text, /1 of 2/);
    assert.match((await browser.page(`/outbox/group?id=${id}`)).text, /away[^]*Pending[^]*site[^]*Delivered/);
  });

  await t.step("the shared payloads outlive a key rotation, a backup and a restore", async () => {
    await hub.stop();
    assert.equal(spooled(), 3);
    await hub.run(["key", "rotate"]);
    assert.equal((await hub.json(["backup", "hub.backup"])).spool_files, 3);
    Deno.removeSync(join(hub.dir, "data"), { recursive: true });
    await hub.run(["restore", "hub.backup"]);
    await hub.run(["check"]);
  });

  await t.step("a bundle carries them to the other member, and then their files go", async () => {
    const carry = async (from, to, ...args: string[]) => {
      const file = join(lab.dir, crypto.randomUUID());
      await from.run(["export", file, ...args]);
      await to.run(["import", file]);
    };
    await carry(hub, away, "--to", "away");
    await carry(away, hub);
    await away.start();
    const got = await away.api.receive(sent.length);
    assert.deepEqual(got.map(({ payload }) => new TextDecoder().decode(payload)), sent);
    assert.equal(spooled(), 0);
  });
});
