import assert from "node:assert/strict";
import fc from "fast-check";
import { checkPassword, formatHash, hashPassword, parseHash, verifyPassword } from "../../../src/users/password.ts";

// From the tests of the Argon2 reference implementation.
const REFERENCE = "$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4";
const RUNS = { seed: 8, numRuns: 300 };

Deno.test("a hash from the reference implementation verifies", async () => {
  assert.equal(await verifyPassword("password", REFERENCE), true);
  assert.equal(await verifyPassword("Password", REFERENCE), false);
});

Deno.test("a password is salted, and matches however its accents were typed", async () => {
  const cost = { m: 64, t: 1, p: 1 };
  const hash = await hashPassword("gr\u00fcne Wiese", cost);
  assert.notEqual(hash, await hashPassword("gr\u00fcne Wiese", cost));
  assert.equal(await verifyPassword("gru\u0308ne Wiese ", hash), true);
});

Deno.test("a password that is too short, too long or more than a line is refused", () => {
  for (const password of ["", "1234567", "   short   ", "x".repeat(1025), "first line\nsecond line"]) {
    assert.throws(() => checkPassword(password), /one line of 8 to 1024 characters/);
  }
  assert.equal(checkPassword("12345678"), "12345678");
});

Deno.test("a PHC string reads back as it was written", () => {
  const between = (min: number, max: number) => fc.integer({ min, max });
  const hashes = fc.record({
    cost: fc.record({ m: between(64, 262_144), t: between(1, 99), p: between(1, 8) }, { noNullPrototype: true }),
    salt: fc.uint8Array({ minLength: 8, maxLength: 48 }),
    digest: fc.uint8Array({ minLength: 16, maxLength: 64 }),
  }, { noNullPrototype: true });
  fc.assert(fc.property(hashes, (hash) => assert.deepEqual(parseHash(formatHash(hash)), hash)), RUNS);
});

Deno.test("a damaged PHC string is refused, or is one that the library takes", () => {
  const damaged = fc.tuple(fc.nat(REFERENCE.length), fc.nat(4), fc.string({ maxLength: 4 }))
    .map(([at, cut, text]) => REFERENCE.slice(0, at) + text + REFERENCE.slice(at + cut));
  fc.assert(
    fc.property(damaged, (text) => {
      const hash = parseHash(text);
      return !hash || (hash.cost.m >= 8 * hash.cost.p && hash.salt.length >= 8 && hash.digest.length >= 16);
    }),
    RUNS,
  );
  assert.equal(parseHash(REFERENCE.replace("m=256", "m=999999")), undefined);
});
