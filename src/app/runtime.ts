import type { AuditLog } from "../audit/audit_log.ts";
import { type Clock, type Random, systemClock } from "../base/time/clock.ts";
import { createLog, type Log, type LogOptions } from "../base/log.ts";
import type { Keys } from "../crypto/keys.ts";
import type { Environment } from "../crypto/master_key.ts";
import type { PeerResolver } from "../peers/peer.ts";
import type { CredentialStore } from "../vault/credential_store.ts";

/** All that a node takes from the world beside its files and sockets. */
export interface Runtime {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly environment: Environment;
  /** Aborts when the process is asked to end. A start that is still waiting then throws its reason. */
  readonly stop?: AbortSignal;
  /** Set for a new release that is tried on a copy of the store. Its node must have no effect outside that copy. */
  readonly isRehearsal?: boolean;
  /** An embedding program's own peers. */
  readonly programPeers?: PeerResolver;
  /** An embedding program's credentials, in front of the node's `own`. */
  readonly programCredentials?: (own: CredentialStore, keys: Keys, audit: AuditLog) => CredentialStore;
}

/** Reads this process's environment variables. */
export const processEnvironment: Environment = (name) => Deno.env.get(name);

/** The real clock, randomness and environment, with a log on stderr. */
export function systemRuntime(log: LogOptions): Runtime {
  return { clock: systemClock, random: Math.random, log: createLog(log), environment: processEnvironment };
}
