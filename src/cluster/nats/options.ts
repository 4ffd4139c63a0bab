import type { AuditLog } from "../../audit/audit_log.ts";
import type { Backoff } from "../../base/time/backoff.ts";
import type { Clock, Random } from "../../base/time/clock.ts";
import type { Log } from "../../base/log.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { MessageLimits } from "../../messages/message_limits.ts";
import type { TlsOptions } from "../../net/tls/handshake.ts";

/** The keys that the hubs share. They are kept in NATS as a keyring, which only the key file opens. */
export interface ClusterCipher {
  /** A keyring for a new cluster. */
  create(): Uint8Array;
  /** Throws `bad_key` if no key in the key file opens it. */
  load(keyring: Uint8Array): void;
  /** The loaded keyring with one more key, under the key file's newest. */
  rotated(): Uint8Array;
  /** False for a value that was sealed under a newer keyring than the loaded one. */
  knows(sealed: Uint8Array): boolean;
  seal(plain: Uint8Array, identity: string): Uint8Array;
  open(sealed: Uint8Array, identity: string): Uint8Array;
  /** A keyed hash of the parts. A rotation does not change it. The caller keeps the parts unambiguous. */
  hash(...parts: readonly (string | Uint8Array)[]): Uint8Array;
}

/** What a hub shows to NATS, and how it checks the server. */
export interface NatsLogin {
  readonly user?: string;
  readonly password?: string;
  readonly token?: string;
  /** The text of a `.creds` file. */
  readonly credentials?: string;
  readonly tls?: TlsOptions;
}

/** The config's `[cluster]`, with the limits and services that the stores need. */
export interface ClusterOptions {
  readonly servers: readonly string[];
  /** Starts the name of every stream and subject. */
  readonly name: string;
  readonly replicas: number;
  /** 0 for no limit. */
  readonly maxBytes: number;
  /** The login, which is read again for every connection. */
  login(): NatsLogin;
  readonly sealing: ClusterCipher;
  readonly limits: MessageLimits;
  readonly maxAttempts: { readonly outbox: number; readonly inbox: number };
  readonly backoff: Backoff;
  readonly heartbeatMs: number;
  readonly channels: Pick<ChannelStore, "list" | "get">;
  /** Tells this hub from the others, across restarts. */
  readonly hubId: string;
  /** The channels that this hub's sinks name now. */
  sinkChannels(): readonly string[];
  readonly audit: Pick<AuditLog, "append">;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
}

/** A keyed hash that stands for a name in a subject: 32 hex digits, whatever the name holds. */
export function tokenOf(sealing: ClusterCipher, ...names: readonly string[]): string {
  return sealing.hash("token", JSON.stringify(names)).subarray(0, 16).toHex();
}
