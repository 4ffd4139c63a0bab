import assert from "node:assert/strict";
import { join } from "node:path";
import { INTEGRATION_TYPES } from "../../../src/integrations/settings/catalog.ts";
import { checkSettings } from "../../../src/integrations/settings/check_settings.ts";
import { noSuchCredential } from "../../../src/vault/credential_store.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { add, makeFolder, namesIn, untilState } from "../../integrations/support.ts";

Deno.test("bad settings are refused with the next step, and without their value", () => {
  const host = {
    vault: { get: (name: string) => assert.fail(noSuchCredential(name)) },
    receiverOf: () => "hub",
  };
  const url = "https://lis.test/";
  const cases: [string, Record<string, string>, RegExp][] = [
    ["webhook", {}, /Did you mean webhook-sink/],
    ["webhook-sink", {}, /needs --set url=/],
    ["webhook-sink", { ulr: url }, /Did you mean url/],
    ["webhook-sink", { url: "https://me:hunter2@lis.test/" }, /without a user or password/],
    ["webhook-sink", { url, secret: "whsec_hunter2" }, /name of a credential/],
    ["webhook-sink", { url, timeout: "0" }, /must be a duration/],
    ["webhook-sink", { url, proxy: "socks5://me:hunter2@proxy.test" }, /not an http/],
    ["webhook-sink", { url: "http://lis.test/", ca_file: "ca.pem" }, /are for TLS/],
    ["mllp-source", { listen: "0.0.0.0:2575" }, /needs an allow-list/],
    ["mllp-source", { answer: "application", to_group: "wards" }, /one agent answers each message/],
    ["mllp-source", { channel: "stowline.audit" }, /not starting with/],
    ["mqtt-source", { url: "broker.test:1883", topic: "a/#/b" }, /topic filter/],
    ["mqtt-sink", { url: "broker.test:1883", topic: "a/{nothing}" }, /are filled in/],
    ["folder-source", { path: "/in", archive: "/in/" }, /another folder/],
  ];
  for (const [type, settings, error] of cases) {
    assert.throws(() => checkSettings(type, settings, host), ({ message }: Error) => {
      assert.match(message, error);
      return !message.includes("hunter2");
    });
  }
});

Deno.test("the manual has every type and setting", () => {
  const manual = Deno.readTextFileSync(new URL("../../../docs/reference/integration-settings.md", import.meta.url));
  const words = Object.entries(INTEGRATION_TYPES).flatMap(([type, { settings }]) => [type, ...Object.keys(settings)]);
  assert.deepEqual(words.filter((word) => !manual.includes(`\`${word}\``)), []);
});

Deno.test("integrations change under a running node, fail alone, and tell the disk nothing", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const [rest, named, missing] = [makeFolder(lab, "rest"), makeFolder(lab, "named"), join(lab.dir, "unmounted-share")];
  const visible = (folder: string) => namesIn(folder).filter((name) => !name.startsWith("."));
  const send = (name: string, channel: string) => agent.api.send(name, { channel }, { "stowline-meta-filename": name });

  await t.step("a failing one shows in another process and in the metrics, and stops no other", async () => {
    await add(hub, "named", "folder-sink", { path: missing, channel: "scans" });
    await add(hub, "rest", "folder-sink", { path: rest });
    await untilState(hub, "named", "failing", /Create the folder/);
    await send("scan", "scans");
    await send("note", "notes");
    await until("the note is there", () => visible(rest).includes("note"));
    const { stdout } = await hub.run(["status"]);
    assert.match(stdout, /Warning: Integration named is failing\. Cannot write to .*unmounted-share/);
    assert.match(stdout, /named +folder-sink +FAILING/);
    assert.match(await (await hub.api.fetch("/metrics")).text(), /integration.*"named"/);
    const tested = await hub.try(["integration", "test", "named"]);
    assert.deepEqual([tested.code, /ENOENT/.test(tested.stderr)], [1, true]);
  });

  await t.step("a disabled sink's channel waits for it, and an update takes effect", async () => {
    await hub.run(["integration", "disable", "named"]);
    await untilState(hub, "named", "disabled");
    await hub.run(["integration", "update", "named", "--set", `path=${named}`]);
    await send("memo", "notes");
    await until("the memo is there", () => visible(rest).includes("memo"));
    assert.deepEqual([visible(rest), visible(named)], [["memo", "note"], []]);
    await hub.run(["integration", "enable", "named"]);
    await until("the scan is counted", async () => (await hub.json(["integration", "show", "named"])).messages === 1);
    assert.deepEqual(visible(named), ["scan"]);
    assert.equal((await hub.json(["integration", "test", "named"])).ok, true);
  });

  await t.step("a node that is idle writes nothing", async () => {
    const wal = () => Deno.statSync(`${hub.database}-wal`).mtime!.getTime();
    await until("the WAL has been still for longer than any integration polls", () => Date.now() - wal() > 2200);
  });

  await t.step("mistakes are named", async () => {
    const again = await hub.try(["integration", "add", "rest", "--type", "folder-sink", "--set", `path=${rest}`]);
    assert.match(again.stderr, /Integration rest exists/);
    assert.match((await hub.try(["integration", "add", "in", "--type", "mllp-source"])).stderr, /A hub needs `to`/);
    const twin = await add(hub, "twin", "folder-sink", { path: rest, channel: "x,scans" });
    assert.match(twin.stderr, /named and twin take from channel scans/);
    assert.match((await hub.json(["status"])).warnings.join(), /named and twin/);
    await hub.run(["integration", "remove", "twin"]);
    assert.match((await hub.try(["integration", "show", "twin"])).stderr, /There is no integration "twin"/);
  });

  await t.step("changes are audited, and settings are sealed and outlive a new key", async () => {
    assert.deepEqual(
      hub.sql("SELECT action FROM audit_log WHERE action LIKE 'integration.%' ORDER BY id").map(({ action }) => action),
      ["add", "add", "disable", "update", "enable", "add", "remove"].map((verb) => `integration.${verb}`),
    );
    await hub.kill();
    for (const file of [hub.database, `${hub.database}-wal`]) {
      assert.doesNotMatch(new TextDecoder("latin1").decode(Deno.readFileSync(file)), /unmounted-share/);
    }
    await hub.run(["key", "rotate"]);
    const { integrations } = await hub.json(["integration", "list"]);
    assert.deepEqual(integrations.map(({ state }: { state: string }) => state), ["stopped", "stopped"]);
  });
});
