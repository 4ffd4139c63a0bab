import assert from "node:assert/strict";
import fc from "fast-check";
import { type KvStore, MAX_KEY_BYTES, MAX_VALUE_BYTES } from "../../../src/kv/kv.ts";
import { type Factory, suite } from "./subject.ts";

const bytes = (...values: number[]) => Uint8Array.from(values);

export function kvContract(name: string, factory: Factory<KvStore>) {
  const test = suite(`key-value, ${name}`, factory);

  test("gets, replaces and deletes a value, even an empty one, in its own namespace only", async (kv) => {
    const [one, other, key] = [kv.namespace("one"), kv.namespace("one.b"), bytes(0, 255)];
    assert.equal(await one.get(key), undefined);
    await one.put(key, bytes(1));
    await other.put(key, bytes(2));
    await one.put(key, bytes());
    assert.deepEqual([await one.get(key), await other.get(key)], [bytes(), bytes(2)]);
    assert.deepEqual([await one.delete(key), await one.delete(key)], [true, false]);
    assert.deepEqual(await Array.fromAsync(one.iterate()), []);
    assert.deepEqual(await Array.fromAsync(other.iterate()), [{ key, value: bytes(2) }]);
  });

  test("big-endian sequence keys sort naturally, over many pages", async (kv) => {
    const log = kv.namespace("log");
    const numbers = Array.from({ length: 600 }, (_, index) => index * 101);
    await Promise.all(numbers.toReversed().map((n) => log.put(bytes(n >> 8, n & 255), bytes())));
    const read = (reverse: boolean, limit: number) =>
      Array.fromAsync(log.iterate({ reverse, limit }), ({ key }) => key[0]! << 8 | key[1]!);
    assert.deepEqual(await read(false, 0), numbers);
    assert.deepEqual(await read(true, 0), numbers.toReversed());
    assert.deepEqual(await read(true, 257), numbers.toReversed().slice(0, 257));
  });

  test("iterates as a sorted map does, after any puts and deletes", async (kv) => {
    const keyOf = (minLength: number) =>
      fc.array(fc.constantFrom(0, 1, 127, 128, 255), { minLength, maxLength: 3 }).map((items) => bytes(...items));
    const changes = fc.array(fc.tuple(keyOf(1), fc.option(fc.uint8Array(), { freq: 4 })), {
      maxLength: 60,
      size: "max",
    });
    const ranges = fc.array(fc.record({ prefix: keyOf(0), reverse: fc.boolean(), limit: fc.nat(5) }), { minLength: 5 });
    let run = 0;
    const property = fc.asyncProperty(changes, ranges, async (changes, ranges) => {
      const [namespace, model] = [kv.namespace(`run${run++}`), new Map<string, Uint8Array>()];
      await Promise.all(changes.map(([key, value]) => value ? namespace.put(key, value) : namespace.delete(key)));
      for (const [key, value] of changes) value ? model.set(key.toHex(), value) : model.delete(key.toHex());
      for (const range of ranges) {
        const keys = [...model.keys()].filter((key) => key.startsWith(range.prefix.toHex())).sort();
        const expected = (range.reverse ? keys.reverse() : keys).slice(0, range.limit || undefined);
        assert.deepEqual(
          await Array.fromAsync(namespace.iterate(range), ({ key, value }) => [key.toHex(), value]),
          expected.map((key) => [key, model.get(key)]),
        );
      }
    });
    await fc.assert(property, { seed: 3, numRuns: 100 });
  });

  test("holds to its limits, and no name reaches the node's own namespaces", async (kv) => {
    const [namespace, longest] = [kv.namespace("n"), new Uint8Array(MAX_KEY_BYTES).fill(255)];
    await namespace.put(longest, bytes(1));
    await assert.rejects(namespace.put(bytes(), bytes()), { code: "invalid_request" });
    await assert.rejects(namespace.put(new Uint8Array(MAX_KEY_BYTES + 1), bytes()), { code: "invalid_request" });
    await assert.rejects(namespace.put(bytes(1), new Uint8Array(MAX_VALUE_BYTES + 1)), { code: "too_large" });
    assert.deepEqual(await Array.fromAsync(namespace.iterate(), ({ key }) => key), [longest]);
    for (const name of ["/identity-v1", "", "a/b"]) {
      assert.throws(() => kv.namespace(name), { code: "invalid_request" });
    }
  });
}
