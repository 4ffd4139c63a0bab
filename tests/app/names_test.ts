import assert from "node:assert/strict";
import { utf8 } from "../../src/base/bytes/bytes.ts";
import { KvTable } from "../../src/kv/kv_table.ts";
import { SqliteUsers } from "../../src/users/sqlite_users.ts";
import { encryptCredential } from "../../src/vault/vault.ts";
import { openHub } from "../support/in_process.ts";

const [COMPOSED, DECOMPOSED] = ["caf\u00e9", "cafe\u0301"];
const KEY = utf8("k");
const text = (bytes?: Uint8Array) => new TextDecoder().decode(bytes);

Deno.test("a new name of any kind is stored composed, and found in either spelling", async () => {
  await using hub = await openHub({});
  const { kv, vault, peers, channels, local } = hub.subject;
  await kv.namespace(DECOMPOSED).put(KEY, utf8("value"));
  assert.equal(text(await kv.namespace(COMPOSED).get(KEY)), "value");
  await vault.put(DECOMPOSED, utf8("secret"), "test");
  assert.equal(text(vault.get(COMPOSED)), "secret");

  const users = new SqliteUsers(local.store.db, local.audit);
  const adders = [
    (name: string) => peers.addPeer({ peer_id: name }, "test"),
    (name: string) => channels.add(name, {}, "test"),
    (name: string) => users.add({ name, role: "admin" }, "a long enough password", "test"),
    (name: string) => local.integrations.add({ name, type: "t", enabled: false, settings: {} }, "test"),
  ];
  for (const add of adders) {
    await add(DECOMPOSED);
    await assert.rejects(add(COMPOSED), { code: "conflict" });
  }
  const found = [channels.get(DECOMPOSED)!, users.get(DECOMPOSED), local.integrations.get(DECOMPOSED)];
  assert.deepEqual([peers.find(DECOMPOSED)!.peer_id, ...found.map(({ name }) => name)], Array(4).fill(COMPOSED));
  for (const store of [channels, users, local.integrations]) await store.remove(DECOMPOSED, "test");
  await peers.removePeer(DECOMPOSED, "test");
  await vault.delete(DECOMPOSED, "test");
});

Deno.test("what is stored decomposed is found in either spelling, and of two spellings each keeps its own", async () => {
  await using hub = await openHub({});
  const { kv, vault, peers, local: { store: { db, keys }, ...local } } = hub.subject;
  const storeAsTyped = async (name: string, value: string) => {
    await db.write((tx) => new KvTable(keys.cipher, name).put(tx, KEY, utf8(value)));
    await local.credentials.put(encryptCredential(keys, name, utf8(value)), "test");
    await local.peers.addPeer({ peer_id: name, display_name: value }, "test");
  };
  const read = async (name: string) => [
    text(await kv.namespace(name).get(KEY)),
    text(vault.get(name)),
    peers.find(name)!.display_name,
  ];
  await storeAsTyped(DECOMPOSED, "old");
  assert.deepEqual(await read(COMPOSED), ["old", "old", "old"]);
  assert.equal((await peers.updatePeer(COMPOSED, { enabled: false }, "test")).peer_id, DECOMPOSED);
  await storeAsTyped(COMPOSED, "twin");
  assert.deepEqual([...await read(DECOMPOSED), ...await read(COMPOSED)], ["old", "old", "old", "twin", "twin", "twin"]);
});
