import type { Cancel } from "../base/time/clock.ts";
import { StoreError } from "../base/errors.ts";
import { quote } from "../base/text/text.ts";

/** One provider's secret, encrypted. */
export interface Credential {
  readonly provider: string;
  /** The version of the master key that it was encrypted under. */
  readonly key_version: number;
  readonly salt: Uint8Array;
  readonly iv: Uint8Array;
  readonly data: Uint8Array;
}

/** Keeps credentials as they are given, and never decrypts one. Changes are audited under `actor`. */
export interface CredentialStore {
  /** This provider's credential, or undefined. Reads only the cache. */
  get(provider: string): Credential | undefined;
  /** Every credential, in the order of the providers. */
  list(): readonly Credential[];
  put(credential: Credential, actor: string): Promise<void>;
  /** Removes a credential. Fails with `not_found` if there is none. */
  delete(provider: string, actor: string): Promise<void>;
  onChange(listener: () => void): Cancel;
}

/** The error for a provider that has no credential. */
export function noSuchCredential(provider: string): StoreError {
  return new StoreError(
    "not_found",
    `There is no credential ${quote(provider)}. Store it with \`stowline credential put\`.`,
  );
}
