import { randomBytes } from "../base/bytes/bytes.ts";
import { Cipher } from "./cipher.ts";
import { deriveKey, type KeyedHash, keyedHash } from "./hash.ts";

const SECRET_IDENTITY = "keyring";

/** What a store keeps so that the master key can open it. */
export interface Keyring {
  /** Counts the master keys that the store has had. */
  readonly version: number;
  /** New with each master key. Once it is overwritten, stray copies of old values no longer open under any key. */
  readonly salt: Uint8Array;
  /** The root of keyed hashes, which have to outlive a rotation. Opening it is the check of the master key. */
  readonly sealedSecret: Uint8Array;
}

/** Every key of an open store. The master key itself is not kept. */
export class Keys {
  readonly cipher: Cipher;
  readonly #root: Uint8Array;
  readonly #secret: Uint8Array;
  readonly #derived: Uint8Array[] = [];

  /** Throws a `StoreError` of kind `decryption` if this is not the keyring's master key. */
  constructor(masterKey: Uint8Array, readonly keyring: Keyring) {
    this.#root = rootKey(masterKey, keyring.salt);
    this.cipher = rowCipher(this.#root);
    this.#secret = this.cipher.open(keyring.sealedSecret, SECRET_IDENTITY);
  }

  static create(masterKey: Uint8Array): Keys {
    return Keys.#wrap(masterKey, 1, randomBytes(32));
  }

  static #wrap(masterKey: Uint8Array, version: number, secret: Uint8Array): Keys {
    const salt = randomBytes(32);
    const root = rootKey(masterKey, salt);
    const cipher = rowCipher(root);
    const sealedSecret = cipher.seal(secret, SECRET_IDENTITY);
    cipher.destroy();
    root.fill(0);
    return new Keys(masterKey, { version, salt, sealedSecret });
  }

  /** The keys of the same store under another master key. */
  rotated(newMasterKey: Uint8Array): Keys {
    return Keys.#wrap(newMasterKey, this.keyring.version + 1, this.#secret);
  }

  /** A key that changes with the master key. The caller zeroes it. */
  derive(purpose: string, salt?: Uint8Array): Uint8Array {
    return deriveKey(this.#root, purpose, salt);
  }

  /** A hash that only this store can compute, and that a rotation does not change. */
  hasher(purpose: string): KeyedHash {
    const key = deriveKey(this.#secret, purpose);
    this.#derived.push(key);
    return keyedHash(key);
  }

  destroy(): void {
    this.cipher.destroy();
    for (const key of [this.#root, this.#secret, ...this.#derived]) key.fill(0);
  }
}

function rootKey(masterKey: Uint8Array, salt: Uint8Array): Uint8Array {
  return deriveKey(masterKey, "root", salt);
}

function rowCipher(root: Uint8Array): Cipher {
  return new Cipher(deriveKey(root, "rows"));
}
