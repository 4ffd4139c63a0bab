import type { AuditRecorder } from "../audit/audit_log.ts";
import type { Channel } from "../channels/channel.ts";
import type { SqliteChannels } from "../channels/sqlite_channels.ts";
import type { Declarable } from "../config/declared.ts";
import type { Integration } from "../integration_settings/integration.ts";
import type { SqliteIntegrations } from "../integration_settings/sqlite_integrations.ts";
import type { SqliteOwnPeer } from "../peers/own_peer.ts";
import type { Store } from "../store/open.ts";
import type { Reader } from "../store/sql.ts";
import type { Credential } from "../vault/credential_store.ts";
import type { CredentialSource, DeclaredCredentials } from "../vault/declared_credentials.ts";
import { readCredentials } from "../vault/sqlite_credentials.ts";
import { decryptCredential } from "../vault/vault.ts";
import { type HubFile, hubFiles } from "./hub_files.ts";

/** The parts of a node's own store that a set-up lives in. */
export interface SetupStores {
  readonly store: Store;
  readonly audit: AuditRecorder;
  readonly channels: SqliteChannels;
  readonly integrations: SqliteIntegrations;
  readonly declaredCredentials: DeclaredCredentials;
  readonly self: SqliteOwnPeer;
}

export interface StoredCredential extends Declarable {
  readonly name: string;
  readonly source?: CredentialSource;
  /** Undefined if the vault has none, or it does not open. */
  readonly secret?: Uint8Array;
}

/** What a node has now, whether it was declared or added by a command. */
export interface StoredSetup {
  readonly credentials: readonly StoredCredential[];
  /** In drain order. A channel that is neither declared nor `added` was listed by its first message. */
  readonly channels: readonly (Channel & { readonly added: boolean })[];
  readonly integrations: readonly Integration[];
  /** Set if hubs share the store. */
  readonly hubFiles?: ReadonlyMap<string, HubFile>;
}

/** A credential, a channel or an integration. */
export type Named = Declarable & { readonly name: string };

/** What a node without a store has. */
export const NO_SETUP: StoredSetup = { credentials: [], channels: [], integrations: [] };

/** The set-up as that reader or transaction sees it. */
export function readStoredSetup(stores: SetupStores, reader: Reader): StoredSetup {
  const sources = stores.declaredCredentials.read(reader);
  const sealed = new Map(readCredentials(reader).map((credential) => [credential.provider, credential]));
  const credentials = [...new Set([...sealed.keys(), ...sources.keys()])].map((name) => {
    const source = sources.get(name);
    return { name, source, declared_in: source?.declared_in, secret: open(stores.store, sealed.get(name)) };
  });
  return {
    credentials,
    channels: stores.channels.read(reader),
    integrations: stores.integrations.read(reader),
    hubFiles: stores.store.db.membership && hubFiles(stores.store).all(reader),
  };
}

/** The set-up for one origin to plan with: what another origin declares looks as if a command had added it. */
export function asSeenBy(isOwn: (entry: Named) => boolean, stored: StoredSetup): StoredSetup {
  const seen = <T extends Named>(entries: readonly T[]): T[] =>
    entries.map((entry) => isOwn(entry) ? entry : { ...entry, declared_in: undefined });
  return {
    credentials: seen(stored.credentials),
    channels: seen(stored.channels),
    integrations: seen(stored.integrations),
  };
}

function open({ keys }: Store, credential: Credential | undefined): Uint8Array | undefined {
  try {
    return credential && decryptCredential(keys, credential);
  } catch {
    // A damaged one is replaced if it is declared, and else is for `stowline check` to report.
    return undefined;
  }
}
