import assert from "node:assert/strict";
import type { CredentialStore } from "../../../src/vault/credential_store.ts";
import { type Factory, suite } from "./subject.ts";

// Not a ciphertext: a store that tried to decrypt it would fail.
const credential = (provider: string, salt = Uint8Array.of(0, 1)) => ({
  provider,
  key_version: 7,
  salt,
  iv: Uint8Array.of(2),
  data: Uint8Array.of(0, 255),
});

export function credentialStoreContract(name: string, factory: Factory<CredentialStore>) {
  const test = suite(`credential store, ${name}`, factory);

  test("keeps one row a provider as it was given, even with an empty salt", async (store) => {
    assert.equal(store.get("erp"), undefined);
    await store.put(credential("lab"), "test");
    await store.put(credential("erp"), "test");
    assert.deepEqual(store.get("erp"), credential("erp"));
    await store.put(credential("erp", new Uint8Array(0)), "test");
    assert.deepEqual(store.list(), [credential("erp", new Uint8Array(0)), credential("lab")]);
  });

  test("keeps its own copy", async (store) => {
    const given = credential("erp");
    await store.put(given, "test");
    given.data.fill(9);
    assert.deepEqual(store.get("erp"), credential("erp"));
  });

  test("deletes a credential once, and tells listeners of what they can already see", async (store) => {
    const seen: boolean[] = [];
    const cancel = store.onChange(() => seen.push(store.get("erp") !== undefined));
    await store.put(credential("erp"), "test");
    await store.delete("erp", "test");
    await assert.rejects(store.delete("erp", "test"), { kind: "not_found" });
    cancel();
    await store.put(credential("erp"), "test");
    assert.deepEqual(seen, [true, false]);
  });
}
