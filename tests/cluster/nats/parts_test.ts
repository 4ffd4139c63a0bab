// The parts of the cluster that need no server.
import assert from "node:assert/strict";
import { join } from "node:path";
import fc from "fast-check";
import { ClusterKeys } from "../../../src/crypto/cluster_keys.ts";
import { utf8 } from "../../../src/base/bytes/bytes.ts";
import { parseReceipt } from "../../../src/cluster/nats/inbox/claims.ts";
import { decodeEntries, encodeEntries, split } from "../../../src/cluster/nats/queues/entries.ts";
import { type Range, sizeOf, without } from "../../../src/cluster/nats/queues/ranges.ts";
import { parseConfig } from "../../../src/config/parse.ts";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";

const SEEDED = { seed: 9, numRuns: 200 };

Deno.test("taking numbers out of ranges agrees with a plain set", () => {
  const numbers = fc.array(fc.nat(45));
  fc.assert(
    fc.property(numbers, numbers, (first, second) => {
      const rest = without(without([[3, 40]], first), second);
      const expand = (set: Range[]) =>
        set.flatMap(([from, to]) => Array.from({ length: to - from }, (_, at) => from + at));
      const expected = expand([[3, 40]]).filter((number) => ![...first, ...second].includes(number));
      assert.deepEqual([expand(rest), sizeOf(rest)], [expected, expected.length]);
    }),
    SEEDED,
  );
});

Deno.test("entries come out of their blobs as they went in", () => {
  const maybe = <T>(value: fc.Arbitrary<T>) => fc.option(value, { nil: undefined });
  const text = fc.string({ unit: "binary" });
  const entry = fc.record({
    id: text,
    sequence: maybe(fc.maxSafeNat()),
    createdAt: fc.maxSafeNat(),
    expiresAt: maybe(fc.maxSafeNat()),
    size: fc.nat(),
    large: maybe(fc.record({ name: text, sha256: text }, { noNullPrototype: true })),
    failure: maybe(
      fc.record({ cause: fc.constant("rejected" as const), reason: text, attempts: fc.nat() }, {
        noNullPrototype: true,
      }),
    ),
    content: fc.uint8Array(),
  }, { noNullPrototype: true });
  fc.assert(
    fc.property(fc.array(entry), (entries) => {
      assert.deepEqual(split(entries).map(encodeEntries).flatMap(decodeEntries), entries);
    }),
    SEEDED,
  );
});

Deno.test("no receipt can name a subject outside the inbox", () => {
  const good = `${"a".repeat(32)}.1.20.ff`;
  assert.deepEqual(parseReceipt(good), { key: `inbox.${"a".repeat(32)}`, lane: 1, ordinal: 20, token: "ff" });
  fc.assert(
    fc.property(fc.nat(good.length), fc.string({ unit: fc.constantFrom(..."*>. \r\na1") }), (at, junk) => {
      const receipt = parseReceipt(good.slice(0, at) + junk + good.slice(at + 1));
      if (receipt) assert.match(receipt.key, /^inbox\.[0-9a-f]{32}$/);
    }),
    SEEDED,
  );
});

Deno.test("after a rotation the old key opens nothing new, and old values and hashes still hold", () => {
  using folder = new DisposableStack();
  const file = join(folder.adopt(Deno.makeTempDirSync(), (dir) => Deno.removeSync(dir, { recursive: true })), "key");
  const [oldKey, newKey] = [generateMasterKey(), generateMasterKey()];
  const keysWith = (text: string, keyring?: Uint8Array) => {
    Deno.writeTextFileSync(file, text);
    const keys = new ClusterKeys(file);
    keys.load(keyring ?? first);
    return keys;
  };
  Deno.writeTextFileSync(file, oldKey);
  const first = new ClusterKeys(file).create();
  const before = keysWith(oldKey);
  const second = keysWith(`\ufeff${oldKey}\n${newKey}`.replaceAll("\n", "\r\n")).rotated();
  const after = keysWith(newKey, second);
  assert.deepEqual(after.open(before.seal(utf8("old"), "here"), "here"), utf8("old"));
  assert.deepEqual(after.hash("name"), before.hash("name"));
  const sealed = after.seal(utf8("new"), "here");
  assert.equal(before.knows(sealed), false);
  assert.throws(() => after.open(sealed, "there"), { code: "decryption" });
  assert.throws(() => keysWith(oldKey, second), { code: "bad_key" });
});

Deno.test("a flawed [cluster] section is refused with the reason", () => {
  const parse = (lines: string) => parseConfig(`[tunnel]\nlisten = ":7443"\n[cluster]\n${lines}`, "stowline.toml");
  const base = 'key_file = "k"\nservers = ["tls://nats:4222"]\n';
  assert.deepEqual(parse(base).cluster.servers, ["tls://nats:4222"]);
  const flaws: [string, RegExp][] = [
    ["replicas = 3", /needs servers and key_file/],
    [base.replace("tls://", "nats://"), /cluster\.plaintext = true/],
    [base.replace("tls://", "tls://me:sesame@"), /^(?!.*sesame).*without a password/],
    [`${base}name = "a.>"`, /cluster\.name must be/],
    [`${base}user = "hub"`, /password_file/],
    [`${base}replica = 3`, /cluster\.replicas/],
  ];
  for (const [lines, message] of flaws) assert.throws(() => parse(lines), { code: "invalid_config", message });
});
