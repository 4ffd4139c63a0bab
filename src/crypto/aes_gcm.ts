import { gcm } from "@noble/ciphers/aes.js";
import { randomBytes, utf8 } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";

/** A value that is sealed with AES-256-GCM. */
export interface GcmBox {
  readonly iv: Uint8Array;
  /** The ciphertext, then the tag. */
  readonly data: Uint8Array;
}

/** AES-256-GCM. Both functions zero the key. */
export function sealGcm(key: Uint8Array, plain: Uint8Array, identity: string): GcmBox {
  const iv = randomBytes(12);
  try {
    return { iv, data: gcm(key, iv, utf8(identity)).encrypt(plain) };
  } finally {
    key.fill(0);
  }
}

/** Opens what `sealGcm` gave, and zeroes the key. Throws `decryption` if it was altered. */
export function openGcm(key: Uint8Array, { iv, data }: GcmBox, identity: string): Uint8Array {
  try {
    return gcm(key, iv, utf8(identity)).decrypt(data);
  } catch (cause) {
    throw new StoreError("decryption", `${identity} does not open. Store it again, or restore a backup.`, { cause });
  } finally {
    key.fill(0);
  }
}
