import { NO_BYTES, randomBytes } from "../base/bytes/bytes.ts";
import { StoreError } from "../base/errors.ts";
import { pooled, pooledUtf8 } from "../base/bytes/pool.ts";
import { decrypt, encrypt, NONCE_BYTES, TAG_BYTES } from "./xchacha.ts";

const FORMAT_VERSION = 1;
const HEADER_BYTES = 1 + NONCE_BYTES;
// Asking the system for each nonce alone would cost a good part of the seal.
const NONCES_PER_REFILL = 16;

/**
 * XChaCha20-Poly1305, laid out as version, nonce, ciphertext, tag. `identity` names the value's place, such as its
 * table and key, so that a value copied to another row does not open.
 */
export class Cipher {
  /** Is asked for a value that does not open under this key. It gives the plain text, or undefined. */
  otherwise: ((sealed: Uint8Array, identity: string) => Uint8Array | undefined) | undefined;
  #key: Uint8Array | undefined;
  #nonces = NO_BYTES;
  readonly #dropNonces = (): void => {
    this.#nonces = NO_BYTES;
  };

  /** Takes the key over, and zeroes it on `destroy`. */
  constructor(key: Uint8Array) {
    this.#key = key;
  }

  seal(plain: Uint8Array, identity: string): Uint8Array {
    const sealed = pooled(HEADER_BYTES + plain.length + TAG_BYTES, HEADER_BYTES);
    const nonce = this.#nextNonce();
    sealed[0] = FORMAT_VERSION;
    sealed.set(nonce, 1);
    encrypt(this.#liveKey(), nonce, pooledUtf8(identity), plain, sealed.subarray(HEADER_BYTES));
    return sealed;
  }

  open(sealed: Uint8Array, identity: string): Uint8Array {
    const plain = this.tryOpen(sealed, identity) ?? this.otherwise?.(sealed, identity);
    if (plain) return plain;
    const advice = "It was damaged, or moved from another row. Run `stowline check`.";
    throw new StoreError("decryption", `A sealed value in ${identity.split("/")[0]} does not open. ${advice}`);
  }

  /** Undefined unless the value opens under this very key. */
  tryOpen(sealed: Uint8Array, identity: string): Uint8Array | undefined {
    const key = this.#liveKey();
    if (sealed[0] !== FORMAT_VERSION) return undefined;
    try {
      return decrypt(key, sealed.subarray(1, HEADER_BYTES), pooledUtf8(identity), sealed.subarray(HEADER_BYTES));
    } catch {
      return undefined;
    }
  }

  /** Takes over another key, and zeroes the one before. */
  replaceKey(key: Uint8Array): void {
    this.#liveKey().fill(0);
    this.#key = key;
  }

  destroy(): void {
    this.#key?.fill(0);
    this.#key = undefined;
  }

  // A write that outlives the store must fail, and never seal under a key of zeros.
  #liveKey(): Uint8Array {
    if (!this.#key) throw new StoreError("backend", "The store is closed.");
    return this.#key;
  }

  #nextNonce(): Uint8Array {
    if (this.#nonces.length === 0) {
      this.#nonces = randomBytes(NONCE_BYTES * NONCES_PER_REFILL);
      // None is kept for later input: a virtual machine that goes back to a snapshot would use it a second time.
      queueMicrotask(this.#dropNonces);
    }
    const nonce = this.#nonces.subarray(0, NONCE_BYTES);
    this.#nonces = this.#nonces.subarray(NONCE_BYTES);
    return nonce;
  }
}
