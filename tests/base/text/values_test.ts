import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { percentDecode } from "../../../src/http/api/query.ts";
import { formatAddress, isLoopback, parseAddress } from "../../../src/base/text/address.ts";
import {
  exactDuration,
  exactSize,
  formatDuration,
  formatSize,
  parseDuration,
  parseSize,
  withAmbiguity,
} from "../../../src/base/text/units.ts";
import { parseMasterKey } from "../../../src/crypto/master_key.ts";
import { decodeJoinToken, encodeJoinToken } from "../../../src/peers/join_token.ts";
import { MessageIds, sequenceOf } from "../../../src/base/message/message_id.ts";
import { anyText, orRefused, SEEDED } from "../../support/properties.ts";

const key = fc.uint8Array({ minLength: 32, maxLength: 32 });

Deno.test("durations and sizes add up, and read back from how they are shown", () => {
  fc.assert(
    fc.property(fc.nat(999), fc.nat(99), fc.nat(9999), (days, minutes, ms) => {
      const totalMs = days * 86_400_000 + minutes * 60_000 + ms;
      assert.equal(parseDuration(` ${days}D ${minutes}m${ms} ms`), totalMs);
      assert.equal(parseDuration(ms), ms * 1000);
      for (const value of [totalMs, ms]) assert(Math.abs(parseDuration(formatDuration(value))! - value) <= value / 20);
      assert.deepEqual([parseSize(`${ms}kB`), parseSize(`${ms} GiB`), parseSize(ms)], [ms * 1000, ms * 2 ** 30, ms]);
      assert(Math.abs(parseSize(formatSize(totalMs))! - totalMs) <= totalMs / 20);
    }),
    SEEDED,
  );
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(..."0199.,- emshdkib") }), (text) => {
      for (const value of [parseDuration(text), parseSize(text)]) {
        assert(value === undefined || (Number.isSafeInteger(value) && value >= 0 && !/[-,e]/.test(text)));
      }
    }),
    SEEDED,
  );
});

Deno.test("an address reads back, and an impossible one is refused", () => {
  fc.assert(
    fc.property(fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), fc.nat(65_535), anyText, (host, port, text) => {
      assert.deepEqual(parseAddress(formatAddress({ host, port })), { host, port });
      assert.equal(parseAddress(formatAddress({ host, port: port + 65_536 })), undefined);
      assert.equal(parseAddress(`${text}/:${port}`), undefined);
    }),
    SEEDED,
  );
  for (const text of ["127.0.0.999:1", "[:::]:1", "::1:80", "7400"]) assert.equal(parseAddress(text), undefined);
  assert.deepEqual(["127.0.0.1.example.org", "0.0.0.0", "::1"].map(isLoopback), [false, false, true]);
});

Deno.test("a master key is exactly 32 bytes, in any usual spelling", () => {
  const spelling = fc.constantFrom("hex", "base64", "base64url");
  fc.assert(
    fc.property(key, spelling, fc.uint8Array({ maxLength: 64 }), (bytes, as, other) => {
      assert.deepEqual(parseMasterKey(`\n ${Buffer.from(bytes).toString(as)}\t\n`, "key"), bytes);
      if (other.length !== 32) assert.equal(orRefused(() => parseMasterKey(other.toHex(), "key")), undefined);
    }),
    SEEDED,
  );
});

Deno.test("a join token survives line breaks, and one that is cut short is refused", () => {
  const hex = key.map((bytes) => bytes.toHex());
  const fields = fc.record({
    url: fc.webUrl(),
    fingerprint: fc.option(hex),
    peer_id: anyText,
    token: anyText,
    bundle_key: hex,
  });
  fc.assert(
    fc.property(fields, fc.nat(), anyText, (fields, cut, text) => {
      const token = encodeJoinToken(fields);
      assert.deepEqual(decodeJoinToken(token.replace(/.{70}/g, "$&\r\n ")), { ...fields });
      assert.equal(orRefused(() => decodeJoinToken(token.slice(0, cut % token.length))), undefined);
      assert.equal(orRefused(() => decodeJoinToken(`stowline1.${text}`)), undefined);
    }),
    SEEDED,
  );
});

Deno.test("percentDecode gives back any bytes and any text", () => {
  fc.assert(
    fc.property(fc.uint8Array(), anyText, (bytes, text) => {
      assert.deepEqual(percentDecode(bytes.toHex().replace(/../g, "%$&")), bytes);
      assert.deepEqual(percentDecode(`${encodeURIComponent(text)}%z%`), new TextEncoder().encode(`${text}%z%`));
    }),
    SEEDED,
  );
});

Deno.test("a message id is a UUID that holds its sequence, and differs between two copies of a store", () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 2 ** 48 - 1 }), anyText, (sequence, text) => {
      const [id, copy] = [0, 1].map(() => new MessageIds().next(sequence));
      assert.match(id!, /^[0-9a-f]{8}-[0-9a-f]{4}-8[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/);
      assert.notEqual(id, copy);
      assert.deepEqual([sequenceOf(id!), sequenceOf(text)], [sequence, 0]);
    }),
    SEEDED,
  );
});

Deno.test("an ambiguous unit is refused, and what is plain stays", () => {
  for (const text of ["1M", "1 M", "1.5M", "1M2d", "2d1M"]) assert.equal(parseDuration(text), undefined, text);
  assert.deepEqual(["1m", "1H30M", "5MS", "7D"].map(parseDuration), [60_000, 5_400_000, 5, 604_800_000]);
  for (const text of ["1M", "64Kb", "1Gib"]) assert.equal(parseSize(text), undefined, text);
  assert.deepEqual(["1mb", "1MB", "1kB"].map(parseSize), [1e6, 1e6, 1e3]);
  assert.match(withAmbiguity("No.", "1M"), /^No\. .*m for minutes, 30d for a month/);
  fc.assert(
    fc.property(fc.integer({ min: 1 }), fc.constantFrom(1, 1000, 1024), (count, unit) => {
      assert.equal(parseDuration(exactDuration(count * unit)), count * unit);
      assert.equal(parseSize(exactSize(count * unit)), count * unit);
    }),
    SEEDED,
  );
});

Deno.test("a join token is found in quotes, in saved output and in a mail", () => {
  for (const peer_id of ["a", "a}", "stowline2.b"]) {
    const fields = { url: "https://hub", fingerprint: null, peer_id, token: "t", bundle_key: "0".repeat(64) };
    const token = encodeJoinToken(fields);
    const texts = [
      `"${token}"`,
      `'${token}'\n`,
      `“${token}”`,
      `JOIN=${token}`,
      `The join token of ${peer_id}, shown only now. Give it to \`stowline init agent --join -\`.\n\n${token}\n`,
      JSON.stringify({ peer_id, token: "t", join_token: token }, null, 2),
      `${token.replace(/.{1,60}/g, "> $&\n")}\nKind regards`,
      `${token}\n${token}`,
    ];
    for (const text of texts) assert.deepEqual(decodeJoinToken(text), fields, text);
    assert.throws(() => decodeJoinToken(`${token}\n${encodeJoinToken({ ...fields, token: "u" })}`), /2 join tokens/);
  }
});
