import assert from "node:assert/strict";
import { sha256 } from "../support/contracts/peers.ts";
import { until } from "../support/wait.ts";
import { message, Site, utf8 } from "../support/stores.ts";

const TOPICS = ["outbox", "inbox", "peers", "credentials", "channels", "settings"] as const;

Deno.test("a commit wakes its own topic only, a rollback wakes none, and outbox traffic reloads no cache", async () => {
  using site = new Site();
  await using services = await site.open("node");
  const { local: { store: { db }, peers, credentials }, outbox, kv, vault, channels, self } = services;
  await channels.add("default", {}, "test");
  await vault.put("erp", utf8("x"), "test");
  await self.update("create", "test", () => ({ id: "site" }));
  const woken: string[] = [];
  for (const topic of TOPICS) db.watcher.listen(topic, () => woken.push(topic));
  const cached = () => [peers.index(), credentials.get("erp"), self.get()];
  const before = cached();

  await assert.rejects(channels.add("rolled-back", {}, "test", { after: "none" }));
  site.sql("BEGIN; INSERT INTO peers (peer_id) VALUES ('rolled-back'); ROLLBACK");
  await kv.namespace("n").put(utf8("k"), utf8("v"));
  await outbox.send("test", [message(utf8("x"))]);
  assert.deepEqual(woken.splice(0), ["outbox"]);
  cached().forEach((value, index) => assert.equal(value, before[index]));

  site.sql("INSERT INTO peers (peer_id) VALUES ('by-hand')");
  await until("the edit is seen", () => peers.find("by-hand"));
  assert.deepEqual(woken, ["peers"]);
});

Deno.test("a reload that fails keeps the last value, is logged once, and is retried with no further commit", async () => {
  using site = new Site();
  await using services = await site.open();
  let loads = 0;
  const value = services.local.store.db.watcher.cache("peers", () => {
    if (++loads === 2 || loads === 3) throw new Error("planted");
    return loads;
  });
  assert.equal(value(), 1);
  await services.peers.addPeer({ peer_id: "p" }, "test");
  assert.equal(value(), 1);
  await until("the reload has succeeded", () => value() === 4);
  assert.equal(site.logged.filter((line) => /a reload failed.*planted/.test(line)).length, 1);
});

Deno.test("a node sees a command's change where there are no file events", async () => {
  using site = new Site();
  await (await site.open())[Symbol.asyncDispose]();
  // A bell that cannot be made cannot be watched.
  Deno.mkdirSync(site.paths.bell, { recursive: true });
  await using node = await site.open("node");
  await until("the fault has fired", () => site.logged.some((line) => line.includes("no file events")));
  assert.deepEqual(node.vault.list(), []);
  await using command = await site.open();
  await command.vault.put("erp", utf8("x"), "test");
  await until("the node has it", () => node.vault.get("erp"));
});

Deno.test("a token stops working with the commit that revokes it, before any bell or poll", async () => {
  using site = new Site();
  await using node = await site.open("node");
  await node.peers.addPeer({ peer_id: "p", auth_token_hash: sha256("token") }, "test");
  assert(node.peers.resolveFromToken("token"));
  site.sql("UPDATE peers SET enabled = 0");
  assert.equal(node.peers.resolveFromToken("token"), undefined);
});
