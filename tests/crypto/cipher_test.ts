import assert from "node:assert/strict";
import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";
import fc from "fast-check";
import { Cipher } from "../../src/crypto/cipher.ts";
import { anyText, SEEDED } from "../support/properties.ts";

const newKey = () => Uint8Array.from({ length: 32 }, (_, index) => 0x80 + index);

Deno.test("it opens the published vector of draft-irtf-cfrg-xchacha-03, A.3.1", () => {
  const nonce = "404142434445464748494a4b4c4d4e4f5051525354555657";
  const ciphertext =
    "bd6d179d3e83d43b9576579493c0e939572a1700252bfaccbed2902c21396cbb731c7f1b0b4aa6440bf3a82f4eda7e39" +
    "ae64c6708c54c216cb96b72e1213b4522f8c9ba40db5d945b11b69b982c1bb9e3f3fac2bc369488f76b2383565d3fff921f9664c97637da9" +
    "768812f615c68b13b52e";
  const sealed = Uint8Array.fromHex(`01${nonce}${ciphertext}c0875924c1c7987947deafd8780acf49`);
  // The vector's associated data is not UTF-8, so no identity spells it: it is put in where the identity is encoded.
  const { encodeInto } = TextEncoder.prototype;
  TextEncoder.prototype.encodeInto = (_text, bytes) => {
    bytes.set(Uint8Array.fromHex("50515253c0c1c2c3c4c5c6c7"));
    return { read: 12, written: 12 };
  };
  using _restore = { [Symbol.dispose]: () => void (TextEncoder.prototype.encodeInto = encodeInto) };
  assert.equal(
    new TextDecoder().decode(new Cipher(newKey()).open(sealed, "twelve bytes")),
    "Ladies and Gentlemen of the class of '99: If I could offer you only one tip for the future, sunscreen would be it.",
  );
});

Deno.test("on either side of the size at which the runtime takes over, the bytes are XChaCha20-Poly1305's", () => {
  const [cipher, place] = [new Cipher(newKey()), new TextEncoder().encode("place")];
  for (const size of [0, 1007, 1008, 1023, 1024, 1025, 8193, 65_536]) {
    const plain = Uint8Array.from({ length: size }, (_, index) => index * 7);
    const sealed = cipher.seal(plain, "place");
    assert.deepEqual(sealed.subarray(25), xchacha20poly1305(newKey(), sealed.subarray(1, 25), place).encrypt(plain));
    assert.deepEqual(cipher.open(sealed, "place"), plain);
  }
});

Deno.test("a value opens only whole, in its own place and under its own key", () => {
  const [cipher, other] = [new Cipher(newKey()), new Cipher(newKey().reverse())];
  fc.assert(
    fc.property(
      fc.uint8Array({ maxLength: 2500, size: "max" }),
      anyText,
      fc.nat(),
      fc.nat(7),
      (plain, place, at, bit) => {
        const sealed = cipher.seal(plain, place);
        assert.deepEqual(cipher.open(sealed, place), plain);
        const altered = sealed.map((byte, index) => index === at % sealed.length ? byte ^ 1 << bit : byte);
        assert.throws(() => cipher.open(altered, place), { code: "decryption" });
        assert.throws(() => cipher.open(sealed.subarray(0, at % sealed.length), place), { code: "decryption" });
        assert.throws(() => cipher.open(sealed, `${place}2`), { code: "decryption" });
        assert.throws(() => other.open(sealed, place), { code: "decryption" });
      },
    ),
    SEEDED,
  );
});

Deno.test("no nonce repeats, and a destroyed cipher has zeroed its key and seals nothing", () => {
  const key = newKey();
  const cipher = new Cipher(key);
  const nonces = Array.from({ length: 1000 }, () => cipher.seal(key, "a").subarray(1, 25).toHex());
  assert.equal(new Set(nonces).size, 1000);
  cipher.destroy();
  assert.deepEqual(key, new Uint8Array(32));
  assert.throws(() => cipher.seal(key, "a"), /closed/);
});
