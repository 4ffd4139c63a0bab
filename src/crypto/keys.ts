import { randomBytes, sameBytes } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { Cipher } from "./cipher.ts";
import { deriveKey, type KeyedHash, keyedHash } from "./hash.ts";

const SECRET_IDENTITY = "keyring";
const FORMER_IDENTITY = "former_key";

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
  /** Is called before a value is given up as damaged, since another hub may have changed the key. */
  catchUp: () => void = () => {};
  #keyring: Keyring;
  #root: Uint8Array;
  /** The key before this one, in a store whose key changes while it is in use. */
  #former: { root: Uint8Array; cipher: Cipher } | undefined;
  readonly #secret: Uint8Array;
  readonly #derived: Uint8Array[] = [];

  /** Throws a `StoreError` of kind `decryption` if this is not the keyring's master key. */
  constructor(masterKey: Uint8Array, keyring: Keyring) {
    this.#keyring = keyring;
    this.#root = rootKey(masterKey, keyring.salt);
    this.cipher = new Cipher(rowKey(this.#root));
    this.#secret = this.cipher.open(keyring.sealedSecret, SECRET_IDENTITY);
  }

  get keyring(): Keyring {
    return this.#keyring;
  }

  get hasFormer(): boolean {
    return this.#former !== undefined;
  }

  static create(masterKey: Uint8Array): Keys {
    return Keys.#wrap(masterKey, 1, randomBytes(32));
  }

  static #wrap(masterKey: Uint8Array, version: number, secret: Uint8Array): Keys {
    const salt = randomBytes(32);
    const root = rootKey(masterKey, salt);
    const cipher = new Cipher(rowKey(root));
    const sealedSecret = cipher.seal(secret, SECRET_IDENTITY);
    cipher.destroy();
    root.fill(0);
    return new Keys(masterKey, { version, salt, sealedSecret });
  }

  /** The keys of the same store under another master key. */
  rotated(newMasterKey: Uint8Array): Keys {
    return Keys.#wrap(newMasterKey, this.keyring.version + 1, this.#secret);
  }

  /** What `become` needs to go on opening the values that these keys have sealed. */
  sealRootUnder(next: Keys): Uint8Array {
    return next.cipher.seal(this.#root, FORMER_IDENTITY);
  }

  /** Changes in place to other keys of the same store, and destroys those. */
  become(next: Keys, sealedFormer: Uint8Array | null): void {
    if (!sameBytes(next.#secret, this.#secret)) {
      throw new StowlineError("bad_key", "Its keyring is that of another store. Start this node again.");
    }
    const formerRoot = sealedFormer && next.cipher.open(sealedFormer, FORMER_IDENTITY).slice();
    this.#forgetRoots();
    this.#keyring = next.#keyring;
    this.#root = next.#root.slice();
    this.#former = formerRoot ? { root: formerRoot, cipher: new Cipher(rowKey(formerRoot)) } : undefined;
    this.cipher.replaceKey(rowKey(this.#root));
    this.cipher.otherwise = (sealed, identity) => {
      const plain = this.#former?.cipher.tryOpen(sealed, identity);
      if (plain) return plain;
      this.catchUp();
      return this.cipher.tryOpen(sealed, identity) ?? this.#former?.cipher.tryOpen(sealed, identity);
    };
    next.destroy();
  }

  /** A key that changes with the master key, whose `version` is the current one unless given. The caller zeroes it. */
  derive(purpose: string, salt?: Uint8Array, version = this.keyring.version): Uint8Array {
    if (version > this.keyring.version) this.catchUp();
    const former = version < this.keyring.version ? this.#former : undefined;
    return deriveKey(former?.root ?? this.#root, purpose, salt);
  }

  /** A hash that only this store can compute, and that a rotation does not change. */
  hasher(purpose: string): KeyedHash {
    const key = deriveKey(this.#secret, purpose);
    this.#derived.push(key);
    return keyedHash(key);
  }

  destroy(): void {
    this.cipher.destroy();
    this.#forgetRoots();
    for (const key of [this.#secret, ...this.#derived]) key.fill(0);
  }

  #forgetRoots(): void {
    this.#root.fill(0);
    this.#former?.root.fill(0);
    this.#former?.cipher.destroy();
  }
}

function rootKey(masterKey: Uint8Array, salt: Uint8Array): Uint8Array {
  return deriveKey(masterKey, "root", salt);
}

function rowKey(root: Uint8Array): Uint8Array {
  return deriveKey(root, "rows");
}
