import { concat, randomBytes, utf8 } from "../base/bytes/bytes.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { readTextFile } from "../base/text/text.ts";

import { Cipher } from "./cipher.ts";
import { deriveKey, type KeyedHash, keyedHash } from "./hash.ts";
import { parseMasterKey } from "./master_key.ts";

const KEY_BYTES = 32;
const IDENTITY = "cluster keyring";
/** A sealed value starts with the number of its key, in two bytes, and a check byte that tells damage from a newer key. */
const HEADER_BYTES = 3;

/**
 * The keys that a cluster's hubs share; the cluster knows them as a `ClusterCipher`. The keyring is the root of the
 * keyed hashes, and then one key for each rotation. A key in the key file opens it. The file is read again whenever the
 * keyring changes, so that a rotation needs no restart.
 */
export class ClusterKeys implements Disposable {
  #ring: Uint8Array | undefined;
  #ciphers: Cipher[] = [];
  #hash: KeyedHash | undefined;

  constructor(private readonly keyFile: string) {
    for (const wrapper of this.#wrappers()) wrapper.destroy();
  }

  /** The newest key's number, which counts the rotations from 1. */
  get version(): number {
    return this.#ciphers.length;
  }

  create(): Uint8Array {
    return this.#wrap(randomBytes(2 * KEY_BYTES));
  }

  rotated(): Uint8Array {
    return this.#wrap(concat([this.#ring!, randomBytes(KEY_BYTES)]));
  }

  load(keyring: Uint8Array): void {
    const [ring] = this.#wrappers().flatMap((wrapper) => {
      try {
        return [wrapper.open(keyring, IDENTITY)];
      } catch {
        return [];
      } finally {
        wrapper.destroy();
      }
    });
    if (!ring) {
      const advice = "Copy the file from a hub that works, or for another fleet set another cluster.name.";
      throw new StowlineError("bad_key", `No key in ${this.keyFile} opens the cluster's keyring. ${advice}`);
    }
    this[Symbol.dispose]();
    this.#ring = ring;
    this.#hash ??= keyedHash(this.hashKey());
    this.#ciphers = Array.from(
      { length: ring.length / KEY_BYTES - 1 },
      (_, at) => new Cipher(this.#key(at + 1, "cluster values")),
    );
  }

  knows(sealed: Uint8Array): boolean {
    return (versionOf(sealed) ?? 0) <= this.version;
  }

  seal(plain: Uint8Array, identity: string): Uint8Array {
    const high = this.version >> 8;
    const low = this.version & 0xff;
    return concat([
      Uint8Array.of(high, low, ~(high ^ low)),
      (this.#ciphers.at(-1) ?? notLoaded()).seal(plain, identity),
    ]);
  }

  open(sealed: Uint8Array, identity: string): Uint8Array {
    const cipher = this.#ciphers[(versionOf(sealed) ?? 0) - 1];
    if (!cipher) throw new StoreError("decryption", "A sealed value in NATS is damaged.");
    return cipher.open(sealed.subarray(HEADER_BYTES), identity);
  }

  hash(...parts: readonly (string | Uint8Array)[]): Uint8Array {
    return (this.#hash ?? notLoaded())(...parts.map((part) => typeof part === "string" ? utf8(part) : part));
  }

  /** The key of `hash`, for a store that takes the hashes over. */
  hashKey(): Uint8Array {
    return this.#key(0, "cluster hashes");
  }

  [Symbol.dispose](): void {
    this.#ring?.fill(0);
    for (const cipher of this.#ciphers) cipher.destroy();
  }

  #key(index: number, purpose: string): Uint8Array {
    return deriveKey((this.#ring ?? notLoaded()).subarray(index * KEY_BYTES, (index + 1) * KEY_BYTES), purpose);
  }

  #wrap(ring: Uint8Array): Uint8Array {
    const wrappers = this.#wrappers();
    const sealed = wrappers.at(-1)!.seal(ring, IDENTITY);
    for (const wrapper of wrappers) wrapper.destroy();
    ring.fill(0);
    return sealed;
  }

  /** A cipher for each key in the key file, which has one a line, the newest last. */
  #wrappers(): Cipher[] {
    const advice = "Copy it from another hub, or for a new cluster make one with `stowline key generate`.";
    return readTextFile(this.keyFile, "bad_key", advice).trim().split(/\s+/).map((line) => {
      const key = parseMasterKey(line, this.keyFile);
      const wrapper = new Cipher(deriveKey(key, IDENTITY));
      key.fill(0);
      return wrapper;
    });
  }
}

function versionOf([high = 0, low = 0, check = 0]: Uint8Array): number | undefined {
  return (high ^ low ^ check) === 0xff ? high << 8 | low : undefined;
}

function notLoaded(): never {
  throw new StowlineError("unavailable", "The cluster's keyring has not been read yet. Check NATS and [cluster].");
}
