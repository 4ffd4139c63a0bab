import type { AuditLog } from "../audit/audit_log.ts";
import { utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import type { Cancel } from "../base/time/clock.ts";
import type { Keys } from "../crypto/keys.ts";
import type { Credential, CredentialStore } from "./credential_store.ts";
import { decryptCredential, encryptCredential } from "./vault.ts";

/** An embedding program's own store of secrets. `CredentialStore` in `embed.ts` describes it. */
export interface ProgramSecrets {
  get(provider: string): string | Uint8Array | undefined;
  list?(): Iterable<string>;
  put?(provider: string, secret: Uint8Array): void | Promise<void>;
  delete?(provider: string): void | Promise<void>;
  onChange?(listener: () => void): Cancel;
}

/**
 * A program's secrets in the form that the vault takes, and behind them the node's own. The program holds them plain,
 * so they outlive a key rotation.
 */
export class ProgramCredentials implements CredentialStore {
  constructor(
    private readonly secrets: ProgramSecrets,
    private readonly own: CredentialStore,
    private readonly keys: Keys,
    private readonly audit: Pick<AuditLog, "append">,
  ) {
    if (typeof secrets.get !== "function") throw new TypeError("A credentialStore needs get.");
  }

  get(provider: string): Credential | undefined {
    const secret = this.secrets.get(provider) ?? undefined;
    if (secret === undefined) return this.own.get(provider);
    if (typeof secret === "string") return encryptCredential(this.keys, provider, utf8(secret));
    if (secret instanceof Uint8Array) return encryptCredential(this.keys, provider, secret);
    throw new StowlineError(
      "unavailable",
      "The program's credential store must answer at once, with a string, a Uint8Array or undefined.",
    );
  }

  list(): readonly Credential[] {
    const providers = new Set([...this.secrets.list?.() ?? [], ...this.own.list().map(({ provider }) => provider)]);
    return [...providers].sort().flatMap((provider) => this.get(provider) ?? []);
  }

  async put(credential: Credential, actor: string): Promise<void> {
    if (!this.secrets.put) throw readOnly("put");
    await this.secrets.put(credential.provider, new Uint8Array(decryptCredential(this.keys, credential)));
    await this.audit.append({ actor, action: "credential.put", subject: credential.provider });
  }

  async delete(provider: string, actor: string): Promise<void> {
    if ((this.secrets.get(provider) ?? undefined) === undefined) return await this.own.delete(provider, actor);
    if (!this.secrets.delete) throw readOnly("delete");
    await this.secrets.delete(provider);
    await this.audit.append({ actor, action: "credential.delete", subject: provider });
  }

  onChange(listener: () => void): Cancel {
    const cancels = [this.own.onChange(listener), this.secrets.onChange?.(listener)];
    return () => cancels.forEach((cancel) => cancel?.());
  }
}

function readOnly(method: string): StowlineError {
  return new StowlineError("conflict", `Credentials come from the program's own store, which has no ${method}.`);
}
