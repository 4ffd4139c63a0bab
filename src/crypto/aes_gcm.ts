import { createCipheriv, createDecipheriv } from "node:crypto";
import { concat, randomBytes, utf8 } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";

const TAG_BYTES = 16;
const OPTIONS = { authTagLength: TAG_BYTES };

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
    const cipher = createCipheriv("aes-256-gcm", key, iv, OPTIONS).setAAD(utf8(identity));
    return { iv, data: concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]) };
  } finally {
    key.fill(0);
  }
}

/** Opens what `sealGcm` gave, and zeroes the key. Throws `decryption` if it was altered. */
export function openGcm(key: Uint8Array, { iv, data }: GcmBox, identity: string): Uint8Array {
  try {
    const cipher = createDecipheriv("aes-256-gcm", key, iv, OPTIONS).setAAD(utf8(identity));
    cipher.setAuthTag(data.subarray(-TAG_BYTES));
    return concat([cipher.update(data.subarray(0, -TAG_BYTES)), cipher.final()]);
  } catch (cause) {
    throw new StoreError("decryption", `${identity} does not open. Store it again, or restore a backup.`, { cause });
  } finally {
    key.fill(0);
  }
}
