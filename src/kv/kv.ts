import { KIB, MIB } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";

export const MAX_KEY_BYTES = KIB;
export const MAX_VALUE_BYTES = 4 * MIB;

export interface KvEntry {
  readonly key: Uint8Array;
  readonly value: Uint8Array;
}

/** Which entries to list, and in which order. */
export interface KvRange {
  readonly prefix?: Uint8Array;
  readonly reverse?: boolean;
  /** 0 or absent is unlimited. */
  readonly limit?: number;
}

/** One named set of sealed values, by key. */
export interface KvNamespace {
  get(key: Uint8Array): Promise<Uint8Array | undefined>;
  put(key: Uint8Array, value: Uint8Array): Promise<void>;
  /** False if there was no such key. */
  delete(key: Uint8Array): Promise<boolean>;
  /** In the byte order of the keys. */
  iterate(range?: KvRange): AsyncIterable<KvEntry>;
}

/** Users' namespaces. No name reaches the node's own. */
export interface KvStore {
  /** With an `actor`, each change is audited under that name. */
  namespace(name: string, actor?: string): KvNamespace;
}

/** Throws if the key or the value is outside its limits. */
export function checkEntry(key: Uint8Array, value: Uint8Array): void {
  if (key.length === 0 || key.length > MAX_KEY_BYTES) {
    throw new StowlineError("invalid_request", `A key has 1 to ${MAX_KEY_BYTES} bytes; this one has ${key.length}.`);
  }
  if (value.length > MAX_VALUE_BYTES) {
    throw new StowlineError(
      "too_large",
      `A value has at most ${MAX_VALUE_BYTES} bytes. Send larger data as a message.`,
    );
  }
}
