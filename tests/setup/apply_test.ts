import assert from "node:assert/strict";
import { join } from "node:path";
import fc from "fast-check";
import { encodeJoinToken } from "../../src/peers/join_token.ts";
import { resolveConfig } from "../../src/config/load.ts";
import { applyConfig } from "../../src/setup/config_setup.ts";
import { namesIn } from "../support/contracts/channels.ts";
import { message, text, utf8 } from "../support/stores.ts";
import { channels, HOOK, openSite } from "./site.ts";

Deno.test("a set-up is applied once, changed by its differences, and removed without its messages", async () => {
  await using node = await openSite();
  const { services } = node;
  node.write("ehr.secret", "\ufefffirst-secret\r\n");
  const setup = `${HOOK}${channels("a")}ttl = "7d"\n`;
  assert.deepEqual(await node.apply(setup), ["add credential ehr", "add channel a", "add integration hook"]);
  assert.equal(text(services.vault.get("ehr")), "first-secret");
  assert.equal(services.channels.get("a")!.ttl_ms, 7 * 86_400_000);
  assert.equal(services.local.integrations.get("hook").settings.channel, "a,b");
  assert.deepEqual(await node.apply(setup), []);

  node.write("ehr.secret", "second-secret");
  assert.deepEqual(await node.apply(HOOK.replace("5", "6") + channels("a")), [
    "update credential ehr secret",
    "update channel a ttl",
    "update integration hook batch",
  ]);
  Deno.removeSync(join(node.site.dir, "ehr.secret"));
  assert.match((await node.check(setup)).warnings[0]!.message, /line 6: .*keeps its last secret/);
  await assert.rejects(node.apply(setup.replace("ehr.secret", "other")), /line 6: .*has no secret/);
  assert.equal(text(services.vault.get("ehr")), "second-secret");

  await services.outbox.send("test", [message(utf8("stays"), "a")]);
  assert.deepEqual(await node.apply(""), ["remove credential ehr", "remove channel a", "remove integration hook"]);
  assert.equal((await services.outbox.list({}, 10)).messages.length, 1);
  const audit = await services.audit.list({ limit: 100 });
  assert.equal(audit.filter(({ actor }) => actor === "config").length, 9);
  assert.doesNotMatch(JSON.stringify(audit), /-secret/);
});

Deno.test("one mistake keeps the whole edit out", async () => {
  await using node = await openSite();
  await node.apply(channels("a"));
  await assert.rejects(node.apply(channels("b") + HOOK), /line 8: .*ehr.secret does not exist/);
  assert.deepEqual([namesIn(node.services.channels), node.services.local.integrations.list()], [["a"], []]);
});

Deno.test("commands may not change what is declared, and a name in both says what to do", async () => {
  await using node = await openSite();
  const { channels: list, vault, outbox, local: { integrations } } = node.services;
  node.site.env.EHR = "from-env";
  const setup = HOOK.replace('file = "ehr.secret"', 'env = "EHR"') + channels("a");
  await outbox.send("test", [message(utf8("lists its channel"), "a")]);
  await node.apply(setup);
  const changes = [
    () => list.add("a", {}, "test"),
    () => list.update("a", { ttl_ms: 1 }, "test"),
    () => list.move("a", "last", "test"),
    () => list.remove("a", "test"),
    () => vault.put("ehr", utf8("x"), "test"),
    () => vault.delete("ehr", "test"),
    () => integrations.add({ name: "hook", type: "webhook-sink", enabled: true, settings: {} }, "test"),
    () => integrations.update("hook", "disable", "test", (before) => before),
    () => integrations.remove("hook", "test"),
  ];
  for (const change of changes) await assert.rejects(change, /is declared in .*stowline\.toml/);

  await list.add("b", {}, "test");
  await assert.rejects(node.apply(setup + channels("b")), /line 14: .*`stowline channel remove b`.*adopt = true/);
  assert.deepEqual(await node.apply(`${setup}${channels("b")}adopt = true`), ["adopt channel b"]);
  await integrations.add({ name: "own", type: "webhook-sink", enabled: true, settings: { secret: "ehr" } }, "test");
  await assert.rejects(node.apply(""), /own still uses the credential ehr/);
});

Deno.test("declared channels drain in the file's order, and added ones keep theirs", async () => {
  await using node = await openSite();
  const { channels: list } = node.services;
  await list.add("y", {}, "test");
  await node.apply(channels("a", "b"));
  await list.add("x", {}, "test", "first");
  await node.apply(channels("c", "b", "a"));
  assert.deepEqual(namesIn(list), ["x", "c", "b", "a", "y"]);
  for (const names of fc.sample(fc.shuffledSubarray([..."abcdef"]), { seed: 1, numRuns: 60 })) {
    await node.apply(channels(...names));
    assert.deepEqual(namesIn(list).filter((name) => name < "x"), names);
    assert.deepEqual(namesIn(list).filter((name) => name >= "x"), ["x", "y"]);
    assert.equal(list.verify(), undefined);
    assert.deepEqual(await node.apply(channels(...names)), []);
  }
});

Deno.test("a join token counts once, is not needed afterwards, and a new one enrols again", async () => {
  await using node = await openSite();
  const { services: { self, local }, site } = node;
  const start = (tunnel: string) =>
    applyConfig(resolveConfig(`[tunnel]\n${tunnel}`, site.config.path, () => undefined), local, site.runtime);
  const tokenOf = (token: string, url = "https://hub") =>
    encodeJoinToken({ url, fingerprint: null, peer_id: "ward", token, bundle_key: "0".repeat(64) });
  await assert.rejects(start(""), /line 1: \[tunnel\] needs/);
  await assert.rejects(start('join_file = "join.token"'), /line 2: .*join.token does not exist/);
  await assert.rejects(start(`join = "${tokenOf("t", "http://hub")}"`), /line 2: .*unencrypted/);

  await start(`join = "${tokenOf("one")}"`);
  await self.update("join", "test", (record) => ({ ...record, token: "by hand" }));
  for (const tunnel of [`join = "${tokenOf("one")}"`, 'join_file = "join.token"', ""]) await start(tunnel);
  assert.deepEqual([self.get().id, self.get().token, self.get().hubUrl], ["ward", "by hand", "https://hub"]);
  node.write("join.token", tokenOf("two", "https://other"));
  await start('join_file = "join.token"');
  assert.deepEqual([self.get().token, self.get().hubUrl], ["two", "https://other"]);
});

Deno.test("a declared name is the same however its accent was typed", async () => {
  await using node = await openSite();
  const [composed, decomposed] = ["caf\u00e9", "cafe\u0301"];
  node.site.env.EHR = "secret";
  const setup = (name: string, used: string) =>
    HOOK.replace('ehr = { file = "ehr.secret" }', `"${name}" = { env = "EHR" }`).replace('"ehr"', `"${used}"`) +
    channels(name);
  await node.apply(setup(decomposed, composed));
  assert.deepEqual(namesIn(node.services.channels), [composed]);
  assert.deepEqual(await node.apply(setup(composed, composed)), []);
  await node.apply(setup(composed, decomposed));
  await assert.rejects(node.apply(channels(composed, decomposed)), /twice/);
  await assert.rejects(node.services.channels.remove(decomposed, "test"), /is declared in/);
  await assert.rejects(node.services.vault.put(decomposed, utf8("x"), "test"), /is declared in/);
});
