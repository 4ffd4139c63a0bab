// What the main thread and the connections' worker tell each other.
import type { ErrorCode } from "../../../base/errors.ts";
import type { PostgresUrl } from "../../../config/postgres_url.ts";

/** The failures to connect that waiting does not mend. */
export const MISTAKES: readonly ErrorCode[] = ["invalid_config", "bad_schema", "tls"];

/** Where the database is, and how to log in. The files are read again for each connection. */
export interface PostgresSettings {
  readonly url: PostgresUrl;
  readonly passwordFile?: string;
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  /** Allows a connection without TLS beyond loopback. */
  readonly plaintext: boolean;
  readonly schema: string;
  readonly durability: "full" | "relaxed";
  /** Whether pending migrations may be applied. */
  readonly upgrade: boolean;
}

/** The settings, and who connects. */
export interface MemberSettings extends PostgresSettings {
  /** Drawn by each process. */
  readonly member: number;
  /** The name of a running hub. Null for a command. */
  readonly hub: string | null;
}

/** Who a notification is for: all processes, those with a waiting consumer, or this one. */
export type Audience = "all" | "consumers" | "member";

/** A process has written many bytes, has made many commits, or has come to rest. */
export type VacuumReason = "flood" | "busy" | "quiet";

export type ToWorker =
  | { readonly kind: "start"; readonly settings: MemberSettings }
  | { readonly kind: "consumers"; readonly suffixes: readonly string[] }
  | { readonly kind: "vacuum"; readonly reason: VacuumReason }
  | { readonly kind: "stop" };

/** The primary is connected, and every earlier transaction of this process has ended. */
export interface Connected {
  readonly kind: "up";
  readonly reading: SharedArrayBuffer;
  readonly writing: SharedArrayBuffer;
  readonly host: string;
  /** How many commits of this process the database has. */
  readonly commits: number;
}

/** The connections have ended, or could not be made. */
export interface Disconnected {
  readonly kind: "down";
  readonly code: ErrorCode;
  readonly message: string;
  /** True if nothing is known but that a connection broke. The next attempt may then well succeed. */
  readonly isOnlyCut: boolean;
}

export type FromWorker =
  | Connected
  | Disconnected
  | { readonly kind: "notified"; readonly audience: Audience; readonly payload: string }
  | { readonly kind: "stopped" };
