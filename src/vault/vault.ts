import type { AuditLog } from "../audit/audit_log.ts";
import { MIB, randomBytes } from "../base/bytes/bytes.ts";
import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import { checkName, storedSpelling } from "../base/text/names.ts";
import { checkUndeclared, type Declarable } from "../config/declared.ts";
import { openGcm, sealGcm } from "../crypto/aes_gcm.ts";
import type { Keys } from "../crypto/keys.ts";
import { type Credential, type CredentialStore, noSuchCredential } from "./credential_store.ts";
import type { DeclaredCredentials } from "./declared_credentials.ts";

export const MAX_SECRET_BYTES = MIB;

/** Seals a secret under a key of its own, bound to its provider. */
export function encryptCredential(keys: Keys, provider: string, secret: Uint8Array): Credential {
  const salt = randomBytes(16);
  return {
    provider,
    key_version: keys.keyring.version,
    salt,
    ...sealGcm(keys.derive("vault", salt), secret, identityOf(provider)),
  };
}

/** The secret in a credential. Throws `decryption` if it was altered. */
export function decryptCredential(keys: Keys, credential: Credential): Uint8Array {
  const { salt, key_version, provider } = credential;
  return openGcm(keys.derive("vault", salt, key_version), credential, identityOf(provider));
}

function identityOf(provider: string): string {
  return `credentials/${provider}`;
}

/** Secrets by provider name. The only place where a credential is decrypted. */
export class Vault {
  constructor(
    private readonly store: CredentialStore,
    private readonly keys: Keys,
    private readonly audit: Pick<AuditLog, "append">,
    private readonly declared: Pick<DeclaredCredentials, "all"> = { all: () => new Map() },
  ) {}

  /** A secret, for the node's own use. Throws `not_found`. */
  get(provider: string): Uint8Array {
    const credential = this.store.get(this.#spelling(provider));
    if (!credential) throw noSuchCredential(provider);
    return decryptCredential(this.keys, credential);
  }

  /** Like `get`, for a secret that leaves the process, which is audited first. */
  async reveal(provider: string, actor: string): Promise<Uint8Array> {
    const secret = this.get(provider);
    await this.audit.append({ actor, action: "credential.read", subject: provider });
    return secret;
  }

  list(): ({ provider: string; key_version: number } & Declarable)[] {
    return this.store.list().map(({ provider, key_version }) => {
      const source = this.declared.all().get(provider);
      return { provider, key_version, ...source && { declared_in: source.declared_in } };
    });
  }

  async put(typedName: string, secret: Uint8Array, actor: string): Promise<void> {
    if (secret.length > MAX_SECRET_BYTES) throw new StowlineError("too_large", "A credential has at most 1 MiB.");
    const provider = this.#spelling(typedName);
    checkUndeclared(`Credential ${provider}`, this.declared.all().get(provider));
    await this.store.put(encryptCredential(this.keys, checkName("provider", provider), secret), actor);
  }

  async delete(typedName: string, actor: string): Promise<void> {
    const provider = this.#spelling(typedName);
    checkUndeclared(`Credential ${provider}`, this.declared.all().get(provider));
    await this.store.delete(provider, actor);
  }

  onChange(listener: () => void): Cancel {
    return this.store.onChange(listener);
  }

  #spelling(provider: string): string {
    return storedSpelling(provider, () => this.store.list().map((credential) => credential.provider));
  }
}
