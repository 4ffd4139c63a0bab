import { createCipheriv, createDecipheriv } from "node:crypto";
import { concat, randomBytes, utf8 } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";
import { noteBuffered } from "../base/bytes/garbage.ts";

const NONCE_BYTES = 12;
const TAG_BYTES = 16;
export const BLOCK_OVERHEAD_BYTES = NONCE_BYTES + TAG_BYTES;

// The runtime's ChaCha20-Poly1305 is twice as fast on large blocks as the XChaCha20 that seals rows. Its short nonce
// is safe to draw at random only because a key serves a single file.

/** Seals one block of a file, as nonce, ciphertext and tag. */
export function sealBlock(fileKey: Uint8Array, plain: Uint8Array, identity: string): Uint8Array {
  noteBuffered(plain.length);
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv("chacha20-poly1305", fileKey, nonce, { authTagLength: TAG_BYTES });
  cipher.setAAD(utf8(identity), { plaintextLength: plain.length });
  return concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Opens what `sealBlock` gave for the same identity. Throws `decryption` otherwise. */
export function openBlock(fileKey: Uint8Array, sealed: Uint8Array, identity: string): Uint8Array {
  noteBuffered(sealed.length);
  try {
    if (sealed.length < BLOCK_OVERHEAD_BYTES) throw new Error("cut short");
    const nonce = sealed.subarray(0, NONCE_BYTES);
    const decipher = createDecipheriv("chacha20-poly1305", fileKey, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(utf8(identity), { plaintextLength: sealed.length - BLOCK_OVERHEAD_BYTES });
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    const plain = decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES));
    decipher.final();
    return plain;
  } catch (cause) {
    throw new StoreError("decryption", `Block ${identity} is damaged or cut short.`, { cause });
  }
}
