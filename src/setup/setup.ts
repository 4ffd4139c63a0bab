// A declared set-up goes through four steps: read (read_setup.ts), compare (plan.ts), show, and apply (apply.ts).
// None of them knows of the config file, so a set-up may come from elsewhere too.
import type { ChannelPolicy } from "../channels/channel_keys.ts";
import type { KeyPath } from "../config/key_lines.ts";
import type { Integration } from "../integration_settings/integration.ts";
import type { CredentialSource } from "../vault/declared_credentials.ts";

/** What all the entries of a set-up have. */
export interface Declaration {
  readonly name: string;
  /** Where it comes from, as users are told. */
  readonly declared_in: string;
  /** Where it stands in its document. */
  readonly path: KeyPath;
  /** Whether it takes over one of its name that a command added. */
  readonly adopt: boolean;
}

export interface DeclaredChannel extends Declaration {
  readonly policy: ChannelPolicy;
}

export interface DeclaredIntegration extends Declaration, Pick<Integration, "type" | "enabled" | "settings"> {}

export interface DeclaredCredential extends Declaration {
  readonly source: CredentialSource;
  /** The secret as it is now, or why it could not be read. */
  readonly secret: Uint8Array | { readonly unreadable: string };
}

/** The credentials, channels and integrations that a node is to have, beside those that commands have added. */
export interface DeclaredSetup {
  readonly credentials: readonly DeclaredCredential[];
  /** In drain order. */
  readonly channels: readonly DeclaredChannel[];
  readonly integrations: readonly DeclaredIntegration[];
}
