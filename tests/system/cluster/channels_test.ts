// What a cluster does with channels: whose sink takes one, and how many a peer may use.
import assert from "node:assert/strict";
import { integrationHost } from "../../../src/app/features/integrations.ts";
import { SinkChannels } from "../../../src/integrations/running/sink_channels.ts";
import { SettingValues } from "../../../src/integrations/settings/values.ts";
import { arrival, claim, letter, payloads, read } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { clusterHub } from "../../support/cluster_lab.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

Deno.test("a sink without a channel leaves those that a sink on another hub names", async () => {
  await using nats = await NatsLab.start(1);
  await using general = await openHub(nats.settings());
  const host = integrationHost(general.subject);
  const sink = new SinkChannels({ name: "rest", host, values: new SettingValues({}, host.vault) });
  const takes = (channels: string) =>
    until(`it takes ${channels}`, async () => (await sink.current()).channels.toSorted().join() === channels);
  for (const channel of ["lab", "other", "scans"]) {
    await general.subject.inbox.writerFor("ward").accept(channel, undefined, [arrival(channel)]);
  }
  await takes("lab,other,scans");
  {
    await using named = await openHub(nats.settings());
    const { integrations } = named.subject.local;
    for (const channel of ["lab", "scans"]) {
      const settings = { path: nats.dir, channel };
      await integrations.add({ name: channel, type: "folder-sink", enabled: true, settings }, "test");
    }
    await takes("other");
    await integrations.remove("scans", "test");
    await takes("other,scans");
  }
  assert.deepEqual((await sink.current()).channels.toSorted(), ["other", "scans"], "lab waits for its hub");
});

Deno.test("an empty channel makes way for a new one, and the receipts of the others stay good", async () => {
  await using nats = await NatsLab.start(1);
  await using hub = await openHub(nats.settings());
  const { inbox, outbox } = hub.subject;
  const channels = Array.from({ length: 100 }, (_, index) => `c${index}`);
  const accept = async (channel: string, id = channel) =>
    (await inbox.writerFor("ward").accept(channel, undefined, [arrival(id)]))[0]!.kind;
  await Promise.all(channels.map((channel) => accept(channel)));
  assert.equal(await accept("new"), "busy");
  const [first, ...others] = (await claim(inbox)).map(({ receipt }) => receipt);
  assert.equal(await inbox.ack([first!]), 1);
  assert.equal(await accept("new"), "accepted");
  const [arrived] = await claim(inbox);
  assert.deepEqual([await inbox.ack([first!]), await inbox.ack(others), arrived!.channel], [0, 99, "new"]);
  await Promise.all(channels.map((channel) => accept(channel)));
  assert.deepEqual(await claim(inbox), [], "their ids are still known");

  const [sent] = await outbox.send("app", channels.map((channel) => letter(channel, { channel })));
  await assert.rejects(outbox.send("app", [letter("1", { channel: "new" })]), /at most 100 channels/);
  await outbox.purge({ ids: [sent!.id] }, "test");
  await outbox.send("app", [letter("2", { channel: "new" })]);
  assert.deepEqual(payloads(await read(outbox.readerFor("ward"), "new")), ["2"]);
  assert.equal((await outbox.lanes()).length, 100);
});

Deno.test("a hub in a cluster refuses a channel's max_bytes, and says why", async () => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const hub = await clusterHub(lab, "hub", {});
  await hub.run(["channel", "add", "lab", "--max-bytes", "1GB"]);
  hub.configure(nats.settings());
  const reason = /does not count bytes by channel/;
  assert.match((await hub.try(["run"])).stderr, /channel update lab --max-bytes none/);
  await hub.run(["channel", "update", "lab", "--max-bytes", "none"]);
  assert.match((await hub.try(["channel", "update", "lab", "--max-bytes", "1GB"])).stderr, reason);
  Deno.writeTextFileSync(hub.config, '\n[[channels]]\nname = "scans"\nmax_bytes = "1GB"\n', { append: true });
  assert.match((await hub.try(["run"])).stderr, reason);
});
