/**
 * A Stowline node inside a Deno program.
 * @module
 */
import type { HistoryCalls } from "./src/client/history_types.ts";
import type { KeyOrValue, KeyRange, Messaging, NamespaceEntry, OutgoingMessage, Receipt } from "./src/client/types.ts";

/** Which node to start, and what the program supplies to it. */
export interface NodeOptions {
  /** The path of a `stowline.toml`. */
  readonly config: string;
  /** Takes each line of the node's log, in place of stderr. */
  readonly log?: (line: string) => void;
  /** Is asked about each token, fingerprint and name that the node's own peers do not have. */
  readonly identityProvider?: IdentityProvider;
  /** Is asked before the node's own credentials, and takes the program's writes. */
  readonly credentialStore?: CredentialStore;
}

/** What a program can do with a node's store, with no HTTP and no token. A call that fails throws a `ClientError`. */
export interface AttachedNode extends Messaging {
  /**
   * Commits all that `work` does, or none of it if it throws, and resolves with its result once that is on disk. Nothing
   * else writes meanwhile, so `work` must be short and not async. On a full disk it may be run twice.
   */
  transaction<T>(work: (transaction: NodeTransaction) => T): Promise<T>;
  /** Wakes the topic's listeners, in every process on this store. Resolves after the commit. */
  notify(topic: string): Promise<void>;
  /**
   * Calls the listener after each later commit that notifies the topic, or once for several. A write to a namespace
   * notifies `kv:NAMESPACE`. Returns the way to stop.
   */
  listen(topic: string, listener: (topic: string) => unknown): () => void;
  /** The messages that the node's channels keep. */
  readonly history: HistoryCalls;
  readonly peers: Peers;
  readonly credentials: Credentials;
  /** Ends the consumers and the listeners, shuts down gracefully and frees the store. It may be called more than once. */
  stop(): Promise<void>;
}

/** A node that runs in this process. */
export interface EmbeddedNode extends AttachedNode {
  /** Where its HTTP API listens, for a `Client`. */
  readonly apiUrl: string;
  /** Reads the config and the certificates again, as SIGHUP makes `stowline run` do. */
  reload(): void;
}

/** The calls inside `transaction`. Each returns at once, and sees the earlier ones. If one fails, nothing commits. */
export interface NodeTransaction {
  readonly kv: { namespace(name: string): TransactionNamespace };
  /** The payload is a string or bytes of up to 1 MiB. The receipt holds only if the transaction commits. */
  send(message: OutgoingMessage): Receipt;
  sendBatch(messages: readonly OutgoingMessage[]): Receipt[];
  notify(topic: string): void;
}

/** A namespace inside a transaction. */
export interface TransactionNamespace {
  get(key: KeyOrValue): Uint8Array | undefined;
  put(key: KeyOrValue, value: KeyOrValue): void;
  delete(key: KeyOrValue): void;
  iterate(range?: KeyRange): Iterable<NamespaceEntry>;
}

/** An agent or a program, with the fields that `stowline peer show --json` prints. */
export interface Peer {
  readonly peer_id: string;
  readonly display_name: string;
  /** The node's own, such as `messages:send`, and any of the program's, such as `relay:connect`. */
  readonly scopes: readonly string[];
  /** The node's own, such as `channel:lab`, and any of the program's, such as `service:gitea`. */
  readonly resources: readonly string[];
  /** A certificate's SHA-256 in hex, or any `KIND:VALUE`, such as `ed25519:…`. */
  readonly fingerprints: readonly string[];
  readonly enabled: boolean;
  /** Absent for a peer that is in no group. */
  readonly groups?: readonly string[];
}

/** A peer as a program gives it: only the name is required. */
export type NewPeer = Pick<Peer, "peer_id"> & Partial<Peer>;

/** A peer's new tokens. They are given once: the node keeps only a hash. */
export interface PeerTokens {
  readonly peer_id: string;
  readonly token: string;
  /** Null for a peer that is not an agent. */
  readonly join_token: string | null;
}

/** The node's peers. Reads are synchronous, and see every commit so far. Writes are audited. */
export interface Peers {
  /** The peer that owns this token. Undefined for a disabled peer, as for an unknown one. */
  resolveFromToken(token: string): Peer | undefined;
  /** The enabled peer that owns this fingerprint. */
  resolveFromFingerprint(fingerprint: string): Peer | undefined;
  /** The peer of this name, enabled or not. */
  get(peerId: string): Peer | undefined;
  list(): Peer[];
  /** Adds a peer with a random token, or with `token`. */
  add(peer: NewPeer & { readonly token?: string }): Promise<PeerTokens>;
  /** Changes the given fields. */
  update(peerId: string, change: Partial<Omit<Peer, "peer_id">>): Promise<Peer>;
  rotateToken(peerId: string): Promise<PeerTokens>;
  remove(peerId: string): Promise<void>;
}

/** The node's secrets, by provider. Reads are synchronous, and see every commit so far. Writes are audited. */
export interface Credentials {
  /** Undefined if there is none for this provider. */
  get(provider: string): Uint8Array | undefined;
  /** The providers' names. */
  list(): string[];
  put(provider: string, secret: KeyOrValue): Promise<void>;
  delete(provider: string): Promise<void>;
}

/** A program's own source of peers, for the HTTP API and the tunnel. It answers at once, from its own cache. */
export interface IdentityProvider {
  resolveFromToken?(token: string): NewPeer | undefined;
  /** For a client certificate, it gets the SHA-256 as 64 lower-case hex digits. */
  resolveFromFingerprint?(fingerprint: string): NewPeer | undefined;
  /** On a hub, it must list every agent, from the start. One that it does not list counts as removed. */
  list?(): Iterable<NewPeer>;
  /** Call the listener after a change, so that the node ends what a peer may no longer do. Return the way to stop. */
  onChange?(listener: () => void): () => void;
}

/** A program's own store of secrets, for integrations, the HTTP API and `credentials`. `get` answers at once. */
export interface CredentialStore {
  get(provider: string): KeyOrValue | undefined;
  list?(): Iterable<string>;
  /** Without `put` and `delete`, the store is read-only. */
  put?(provider: string, secret: Uint8Array): void | Promise<void>;
  delete?(provider: string): void | Promise<void>;
  /** Call the listener after a change, so that integrations take up the new secret. Return the way to stop. */
  onChange?(listener: () => void): () => void;
}

/** Opens the store as a command does, beside a running node or without one. It listens nowhere and forwards nothing. */
export function startNode(options: NodeOptions & { readonly attach: true }): Promise<AttachedNode>;
/** Does what `stowline run` does, and resolves once the node serves. Signals and exiting are left to the caller. */
export function startNode(options: NodeOptions & { readonly attach?: false }): Promise<EmbeddedNode>;
export async function startNode(options: NodeOptions & { readonly attach?: boolean }): Promise<AttachedNode> {
  // Before the node's modules load, since they would fail with less to say.
  if (!("Deno" in globalThis)) {
    throw new Error("A node can be embedded only in Deno. From Node, start `stowline run` and use the client.");
  }
  const { startEmbedded } = await import("./src/app/embedded/start.ts");
  return await startEmbedded(options);
}
