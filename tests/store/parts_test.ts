// What the SQLite stores promise beyond their contracts.
import assert from "node:assert/strict";
import { createDecipheriv } from "node:crypto";
import fc from "fast-check";
import { percentDecode } from "../../src/http/api/query.ts";
import { StoreError } from "../../src/base/errors.ts";
import { findFlaw, linksFor, walk } from "../../src/channels/linked_list.ts";
import { Settings } from "../../src/kv/settings.ts";
import { MemoryCredentials } from "../../src/vault/memory_credentials.ts";
import { Vault } from "../../src/vault/vault.ts";
import { namesIn } from "../support/contracts/channels.ts";
import { FakeAuditLog } from "../support/contracts/fakes.ts";
import { sha256 } from "../support/contracts/peers.ts";
import { filesWith, fill, SECRET } from "../support/filled_store.ts";
import { message, Site, text, utf8 } from "../support/stores.ts";

const ofKind = (kind: string) => (error: unknown) => error instanceof StoreError && error.kind === kind;

Deno.test("no file shows a payload, a reason, a value, a credential or a token", async () => {
  using site = new Site();
  await fill(site);
  assert.deepEqual(filesWith(site.dir, "in-2"), ["stowline.db"]);
  for (const secret of [SECRET, "token-of-this-site"]) assert.deepEqual(filesWith(site.dir, secret), []);
});

Deno.test("a module reads its older roots and writes its newest, and one error type has all four kinds", async () => {
  using site = new Site();
  await using services = await site.open();
  const { db, keys: { cipher } } = services.local.store;
  const v1 = new Settings(cipher, [{ name: "size-v1", parse: Number }]);
  const v2 = new Settings<{ size: number }>(cipher, [
    { name: "size-v2", parse: (json) => json as { size: number } },
    { name: "size-v1", parse: (json) => ({ size: Number(json) }) },
  ]);
  await db.write((tx) => ["a", "b"].forEach((key) => v1.put(tx, key, 1)));
  await db.write((tx) => v2.put(tx, "b", { size: 2 }));
  assert.deepEqual(v2.all(db.reader), new Map([["a", { size: 1 }], ["b", { size: 2 }]]));
  assert.deepEqual([v2.get(db.reader, "a"), v1.get(db.reader, "b")], [{ size: 1 }, undefined]);
  assert.equal(await services.kv.namespace("size-v1").get(utf8("a")), undefined);

  const strict = new Settings(cipher, [{ name: "size-v1", parse: () => assert.fail(SECRET) }]);
  assert.throws(() => strict.get(db.reader, "a"), ofKind("serialization"));
  assert.throws(() => services.vault.get("none"), ofKind("not_found"));
  site.sql("UPDATE kv SET key = x'63' WHERE namespace = '/size-v1'");
  assert.throws(() => v1.get(db.reader, "c"), ofKind("decryption"));
  site.sql("DROP TABLE kv");
  assert.throws(() => v1.get(db.reader, "c"), ofKind("backend"));
});

Deno.test("the vault writes AES-256-GCM, bound to its provider, and audits what leaves", async () => {
  using site = new Site();
  await using services = await site.open();
  const [store, audit, { keys }] = [new MemoryCredentials(), new FakeAuditLog(), services.local.store];
  const vault = new Vault(store, keys, audit);
  await vault.put("erp", utf8(SECRET), "test");
  const { salt, iv, data } = store.get("erp")!;
  const decipher = createDecipheriv("aes-256-gcm", keys.derive("vault", salt), iv);
  decipher.setAAD(utf8("credentials/erp")).setAuthTag(data.subarray(-16));
  assert.equal(`${decipher.update(data.subarray(0, -16))}${decipher.final()}`, SECRET);

  assert.equal(text(await vault.reveal("erp", "peer:app")), SECRET);
  assert.deepEqual(audit.entries.map(({ actor, action }) => [actor, action]), [["peer:app", "credential.read"]]);
  await store.put({ ...store.get("erp")!, provider: "other" });
  assert.throws(() => vault.get("other"), ofKind("decryption"));
});

Deno.test("an action and its audit entry commit together or not at all, and the entry holds no secret", async () => {
  using site = new Site();
  await using services = await site.open();
  const { peers, vault, channels, kv, audit } = services;
  const actions = (name: string) => [
    () => peers.addPeer({ peer_id: name, auth_token_hash: sha256(name) }, "cli:me"),
    () => vault.put(name, utf8(SECRET), "cli:me"),
    () => channels.add(name, {}, "cli:me"),
    () => kv.namespace(name, "cli:me").put(utf8("k"), utf8(SECRET)),
  ];
  for (const act of actions("kept")) await act();
  await peers.updatePeer("kept", { enabled: false }, "cli:me");
  const entries = await audit.list({ limit: 9 });
  const expected = ["peer.disable", "kv.put", "channel.add", "credential.put", "peer.add"];
  assert.deepEqual(entries.map(({ action }) => action), expected);
  assert.deepEqual(entries[0]!.after, { ...entries[0]!.before as object, enabled: false });
  for (const secret of [SECRET, sha256("kept")]) assert(!JSON.stringify(entries).includes(secret));

  site.sql("CREATE TRIGGER fault BEFORE INSERT ON audit_log BEGIN SELECT RAISE(ABORT, 'planted'); END");
  for (const act of actions("lost")) await assert.rejects(act, /planted/);
  assert.deepEqual([peers.list().length, vault.list().length, namesIn(channels)], [1, 1, ["kept"]]);
  assert.equal(await kv.namespace("lost").get(utf8("k")), undefined);
});

Deno.test("the audit log refuses an update or a delete, and shows each kind of tampering", async () => {
  const tamperings = {
    "UPDATE audit_log SET actor = 'another' WHERE id = 2": /entry 2 was altered/,
    "DELETE FROM audit_log WHERE id = 2": /entry 2 was altered, or entries were removed/,
    "DELETE FROM audit_log WHERE id = 3": /after number 2 were removed/,
    "DELETE FROM audit_log WHERE id = 3; UPDATE audit_head SET hash = (SELECT hash FROM audit_log WHERE id = 2)":
      /after number 2 were removed/,
    "DELETE FROM audit_log; DELETE FROM audit_head": /after number 0 were removed/,
  };
  for (const [script, problem] of Object.entries(tamperings)) {
    using site = new Site();
    await using services = await site.open();
    for (const id of "abc") await services.self.update("create", "test", () => ({ id }));
    assert.throws(() => site.sql(script), /append-only/);
    site.sql(`DROP TRIGGER audit_log_no_update; DROP TRIGGER audit_log_no_delete; ${script}`);
    assert.match((await services.audit.verify()).problem ?? "", problem, script);
  }
});

Deno.test("a peer that was deleted by hand leaves its fingerprint free, and not to a namesake", async () => {
  using site = new Site();
  await using services = await site.open();
  const [one, two] = [sha256("1"), sha256("2")];
  await services.peers.addPeer({ peer_id: "old", fingerprints: [one, two] }, "test");
  site.sql("DELETE FROM peers");
  await services.peers.addPeer({ peer_id: "new", fingerprints: [one] }, "test");
  await services.peers.addPeer({ peer_id: "old" }, "test");
  assert.deepEqual([one, two].map((print) => services.peers.resolveFromFingerprint(print)?.peer_id), [
    "new",
    undefined,
  ]);
});

Deno.test("any links are either one list or a flaw, and a walk loses no channel", () => {
  const link = fc.constantFrom(null, "a", "b", "c", "gone");
  const lists = ["abc", "acb", "bac", "bca", "cab", "cba"].map((order) => linksFor([...order]));
  const property = fc.property(fc.constantFrom(...lists), fc.array(fc.tuple(fc.nat(2), link, link)), (list, edits) => {
    const links = edits.reduce((links, [at, prev, next]) => links.with(at, { ...links[at]!, prev, next }), list);
    const key = (links: object[]) => links.map((link) => JSON.stringify(link)).sort().join();
    assert.equal(findFlaw(links) === undefined, lists.some((list) => key(list) === key(links)));
    assert.equal(key(walk(links)), key(links));
  });
  fc.assert(property, { seed: 3, numRuns: 2000 });
});

Deno.test("a broken list of channels still takes messages, and only a repair relinks it", async () => {
  using site = new Site();
  await using services = await site.open();
  const { channels, outbox } = services;
  for (const name of "cab") await channels.add(name, {}, "test");
  site.sql("UPDATE channels SET next = 'c' WHERE name = 'b'");
  await outbox.send("test", [message(utf8("x"), "new")]);
  await assert.rejects(channels.move("a", "first", "test"), /stowline channel repair/);
  await channels.repair("test");
  assert.deepEqual([namesIn(channels), channels.verify()], [["c", "a", "b"], undefined]);
});

Deno.test("a key in a URL decodes to the bytes that were encoded, and any text decodes", () => {
  const encode = (bytes: Uint8Array) => bytes.toHex().replace(/../g, "%$&");
  const property = fc.property(fc.uint8Array(), fc.string({ unit: "grapheme" }), (bytes, name) => {
    assert.deepEqual(percentDecode(encode(bytes)), bytes);
    assert.deepEqual(percentDecode(encodeURIComponent(name)), utf8(name));
    assert(percentDecode(name).length <= utf8(name).length);
  });
  fc.assert(property, { seed: 3 });
});
