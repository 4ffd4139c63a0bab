// XChaCha20-Poly1305 by whichever library is quicker for the size. Both give the same bytes.
import { createCipheriv, createDecipheriv } from "node:crypto";
import { hchacha, xchacha20poly1305 } from "@noble/ciphers/chacha.js";
import { KIB, utf8 } from "../base/bytes/bytes.ts";
import { noteBuffered } from "../base/bytes/garbage.ts";
import { discard, pooled } from "../base/bytes/pool.ts";

export const NONCE_BYTES = 24;
export const TAG_BYTES = 16;

// The runtime's cipher costs more to set up, and is then three times as fast.
const RUNTIME_FROM_BYTES = KIB;
const OPTIONS = { authTagLength: TAG_BYTES };
const SIGMA = new Uint32Array(utf8("expand 32-byte k").buffer);

// HChaCha20's key, input and output, and the short nonce.
const scratch = new Uint8Array(32 + 16 + 32 + 12);
const [keyWords, nonceWords, subkeyWords] = [[0, 8], [32, 4], [48, 8]].map(([offset, words]) =>
  new Uint32Array(scratch.buffer, offset, words)
);
const subkey = scratch.subarray(48, 80);
const shortNonce = scratch.subarray(80);

/** Writes the ciphertext and its tag to `output`. */
export function encrypt(
  key: Uint8Array,
  nonce: Uint8Array,
  aad: Uint8Array,
  plain: Uint8Array,
  output: Uint8Array,
): void {
  if (plain.length < RUNTIME_FROM_BYTES) {
    xchacha20poly1305(key, nonce, aad).encrypt(plain, output);
    return;
  }
  const cipher = withSubkey(key, nonce, () => createCipheriv("chacha20-poly1305", subkey, shortNonce, OPTIONS));
  cipher.setAAD(aad, { plaintextLength: plain.length });
  const encrypted = cipher.update(plain);
  output.set(encrypted);
  discard(encrypted);
  cipher.final();
  output.set(cipher.getAuthTag(), plain.length);
}

/** Throws unless the tag at the end of `sealed` is right. */
export function decrypt(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, sealed: Uint8Array): Uint8Array {
  const length = Math.max(0, sealed.length - TAG_BYTES);
  if (length < RUNTIME_FROM_BYTES) return xchacha20poly1305(key, nonce, aad).decrypt(sealed, pooled(length));
  noteBuffered(length);
  const cipher = withSubkey(key, nonce, () => createDecipheriv("chacha20-poly1305", subkey, shortNonce, OPTIONS));
  cipher.setAAD(aad, { plaintextLength: length });
  cipher.setAuthTag(sealed.subarray(length));
  const plain = cipher.update(sealed.subarray(0, length));
  cipher.final();
  // A Buffer's `subarray` is slow, and its `slice` does not copy.
  return new Uint8Array(plain.buffer, plain.byteOffset, length);
}

/** The runtime has only the 12-byte nonce. XChaCha is that cipher under a key derived from the first 16 of the 24. */
function withSubkey<T>(key: Uint8Array, nonce: Uint8Array, create: () => T): T {
  scratch.set(key);
  scratch.set(nonce.subarray(0, 16), 32);
  shortNonce.set(nonce.subarray(16), 4);
  hchacha(SIGMA, keyWords!, nonceWords!, subkeyWords!);
  try {
    return create();
  } finally {
    scratch.fill(0);
  }
}
