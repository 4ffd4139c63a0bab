// What a cluster does with channels: whose sink takes one, and how many a peer may use.
import assert from "node:assert/strict";
import { integrationHost } from "../../../src/app/features/integrations.ts";
import { SinkChannels } from "../../../src/integrations/running/sink_channels.ts";
import { SettingValues } from "../../../src/integrations/settings/values.ts";
import { ApiClient } from "../../support/api_client.ts";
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

Deno.test("a hub in a cluster refuses what NATS cannot do, and says why", async (t) => {
  await using nats = await NatsLab.start(1);
  await using lab = new Lab();
  const hub = await clusterHub(lab, "hub", {});
  const refusal = async (args: string[], reason: RegExp) => {
    const { code, stderr } = await hub.try(args, { stdin: "x" });
    assert.notEqual(code, 0, args.join(" "));
    assert.match(stderr, reason, args.join(" "));
  };
  const KEYS = [
    [["--max-bytes", "1GB"], 'max_bytes = "1GB"', /does not count bytes by channel/],
    [["--consumers", "a,b"], 'consumers = ["a"]', /gives each message to one consumer/],
    [["--no-ordered"], "ordered = false", /hands out each lane in order/],
    [["--keep", "1d"], 'keep = "1d"', /holds no history/],
    [["--confirm"], "confirm = true", /cannot store an outcome/],
  ] as const;

  await t.step("a channel's key, whether it was set before or by a command", async () => {
    await hub.run(["channel", "add", "lab", "--max-bytes", "1GB"]);
    hub.configure(nats.settings());
    await refusal(["run"], /channel update lab --max-bytes none/);
    await hub.run(["channel", "update", "lab", "--max-bytes", "none"]);
    await Promise.all(KEYS.map(([flags, , reason]) => refusal(["channel", "update", "lab", ...flags], reason)));
  });

  await t.step("confirm, requests, groups, consumers and the history", async () => {
    await hub.run(["peer", "add", "site", "--scope", "tunnel:connect"]);
    await hub.start();
    const { token } = await hub.json(["peer", "add", "program", "--scope", "admin"]);
    const api = new ApiClient(hub.api.url, token);
    await until("the hub knows the program", async () => (await api.call("GET", "/v1/status")).status === 200);
    const line = (more: object) => JSON.stringify({ type: "t", payload: "x", ...more });
    const [outcomes, requests, groups] = [/keeps no outcomes/, /has no requests/, /cannot send to a group/];
    const [consumers, history] = [/NATS.* consumer/, /keeps no history/];
    for (
      const [method, path, body, reason] of [
        ["POST", "/v1/messages?type=t&to=site&confirm=true", "x", outcomes],
        ["POST", "/v1/messages/batch", line({ to: "site", confirm: true }), outcomes],
        ["POST", "/v1/requests?type=t&to=site", "x", requests],
        ["POST", "/v1/inbox/reply?receipt=1.a", "x", requests],
        ["POST", "/v1/messages?type=t&to_group=wards", "x", groups],
        ["POST", "/v1/messages/batch", line({ to_group: "wards" }), groups],
        ["GET", "/v1/messages/any/group", undefined, groups],
        ["POST", "/v1/inbox/claim", '{"consumer": "ehr"}', consumers],
        ["GET", "/v1/history", undefined, history],
        ["POST", "/v1/history/replay", '{"all": true}', history],
        ["POST", "/v1/history/purge", '{"all": true}', history],
      ] as const
    ) assert.match((await api.expect(400, method, path, body)).detail, reason, path);
    const sink = ["integration", "add", "out", "--type", "folder-sink", "--set", `path=${lab.dir}`, "--set"];
    const source = ["integration", "add", "in", "--type", "mllp-source", "--set", "listen=127.0.0.1:1", "--set"];
    await Promise.all([
      refusal(["send", "--type", "t", "--to", "site", "--confirm"], outcomes),
      refusal(["send", "--type", "t", "--to-group", "wards"], groups),
      refusal(["ask", "--type", "t", "--to", "site"], requests),
      refusal(["receive", "--consumer", "ehr"], consumers),
      refusal(["history", "list"], history),
      refusal(["outbox", "refusals"], outcomes),
      refusal(["outbox", "groups"], groups),
      refusal([...sink, "consumer=ehr"], consumers),
      refusal([...source, "to_group=wards"], groups),
      refusal([...source, "to=site", "--set", "answer=application"], requests),
    ]);
    assert.equal((await api.status()).outbox.pending, 0);
    await hub.stop();
  });

  await t.step("a channel's key or an integration's setting in the config", async () => {
    const channels = KEYS.map(([, key], index) => `\n[[channels]]\nname = "c${index}"\n${key}\n`);
    const source =
      '[[integrations]]\nname = "in"\ntype = "mllp-source"\nsettings = { to = "site", answer = "application" }';
    Deno.writeTextFileSync(hub.config, channels.join("") + source, { append: true });
    await refusal(["run"], KEYS[0][2]);
    const { stdout } = await hub.try(["config", "check", "--json"]);
    for (const reason of [...KEYS.map(([, , reason]) => reason), /has no requests/]) assert.match(stdout, reason);
  });
});
