import type { Cancel } from "../base/time/clock.ts";
import { Listeners } from "../base/listeners.ts";
import { type Credential, type CredentialStore, noSuchCredential } from "./credential_store.ts";

/** For tests, and for a vault that must leave nothing behind. It keeps no audit log. */
export class MemoryCredentials implements CredentialStore {
  readonly #credentials = new Map<string, Credential>();
  readonly #changed = new Listeners();

  get(provider: string): Credential | undefined {
    return this.#credentials.get(provider);
  }

  list(): readonly Credential[] {
    return [...this.#credentials.keys()].sort().map((provider) => this.#credentials.get(provider)!);
  }

  put(credential: Credential): Promise<void> {
    this.#credentials.set(credential.provider, structuredClone(credential));
    return Promise.try(() => this.#changed.emit());
  }

  delete(provider: string): Promise<void> {
    if (!this.#credentials.delete(provider)) return Promise.reject(noSuchCredential(provider));
    return Promise.try(() => this.#changed.emit());
  }

  onChange(listener: () => void): Cancel {
    return this.#changed.add(listener);
  }
}
