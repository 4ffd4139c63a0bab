import assert from "node:assert/strict";
import type { KeyRange, Namespace } from "../../../client.ts";

/** What an empty namespace must do, over HTTP and in process alike. */
export async function checkNamespace(namespace: Namespace) {
  const keys = async (range?: KeyRange) =>
    (await Array.fromAsync(namespace.iterate(range))).map(({ key }) => new TextDecoder().decode(key));
  assert.deepEqual(await keys(), []);
  assert.equal(await namespace.get("a"), undefined);
  const awkward = 'b "key_base64":"","value_base64":""} ?#%+é';
  for (const key of ["a/2", "a/1", "a/../3", awkward]) await namespace.put(key, key);
  assert.deepEqual(await namespace.get(awkward), new TextEncoder().encode(awkward));
  assert.deepEqual(await keys(), ["a/../3", "a/1", "a/2", awkward]);
  assert.deepEqual(await keys({ prefix: "a/", reverse: true, limit: 2 }), ["a/2", "a/1"]);
  assert.deepEqual(await keys({ prefix: "b " }), [awkward]);

  const key = Uint8Array.of(0xff, 0);
  for (const value of [new Uint8Array(0), new Uint8Array(300_000).fill(0x7d)]) {
    await namespace.put(key, value);
    assert.deepEqual(await namespace.get(key), value);
    assert.deepEqual(await Array.fromAsync(namespace.iterate({ prefix: Uint8Array.of(0xff) })), [{ key, value }]);
  }
  await namespace.delete(key);
  await namespace.delete(key);
  assert.equal(await namespace.get(key), undefined);
  await assert.rejects(namespace.put("k", {} as never), { name: "ClientError", code: "invalid_request" });
  await assert.rejects(namespace.put("k".repeat(1025), ""), { name: "ClientError", code: "invalid_request" });
}
