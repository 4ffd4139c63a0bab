import assert from "node:assert/strict";
import { clusterHub } from "../../support/cluster_lab.ts";
import { ConsoleClient, rejectFromInbox, valuesOf } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

Deno.test("the console of a clustered hub enrols, lists, shows and retries, and outlives NATS", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const hub = await (await clusterHub(lab, "hub", nats.settings())).start();
  const ops = await ConsoleClient.of(hub);
  const added = await ops.change("/peers/new?kind=agent", { name: "site" });
  const agent = await lab.node("site", ["agent", "--join", /id="secret"[^>]*>([^<]+)/.exec(added.html)![1]!]);
  const { message_id: id } = await (await agent.start()).api.send("potassium 4.1");
  await rejectFromInbox(hub, "default", 1, "Unknown patient");
  await until(
    "the overview has it",
    async () => /1 of 1 agent connected.*Dead letters 1/.test((await ops.page("")).text),
  );

  for (const path of ["/outbox", "/inbox", "/channels", "/audit"]) await ops.page(path);
  const { html, text } = await ops.page("/dead-letters");
  assert.match(text, /Unknown patient/);
  assert.match((await ops.post(`/inbox/message?id=${id}&peer=site`)).text, /potassium 4\.1/);
  const retried = await ops.change("/inbox/retry?status=dead_letter", { pick: valuesOf(html, "pick")[0]! });
  assert.match(retried.text, /Queued 1 message again/);
  assert.equal((await hub.api.receive(1))[0].text, "potassium 4.1");

  await nats.servers[0]!.process.kill();
  await until("the overview says why", async () => /NATS/.test((await ops.request("")).text), 60_000);
});
