import type { KeyedHash } from "../crypto/hash.ts";
import { encodeJoinToken } from "./join_token.ts";
import { checkToken, generateToken, hashToken, hasScope, type NewPeer, type Peer, type PeerStore } from "./peer.ts";

const MIN_TOKEN_LENGTH = 16;

/** A peer's new tokens. They are shown once: only the token's hash is kept. */
export interface PeerSecrets {
  readonly peer_id: string;
  readonly token: string;
  /** Null for a peer that is not an agent. */
  readonly join_token: string | null;
}

/** How agents reach this hub, and how they know it. */
export interface HubAddress {
  readonly url: string;
  readonly fingerprint: string | null;
}

/** How a peer's token and join token are made. */
export interface EnrolmentOptions {
  /** Use this token instead of a random one. */
  readonly token?: string;
  /** With false, the agent verifies the hub against a CA. */
  readonly pin?: boolean;
}

/** What an agent's bundle key is derived from. */
export function loginOf({ peer_id, auth_token_hash }: Peer): string {
  return JSON.stringify([peer_id, auth_token_hash]);
}

/** Gives peers their tokens. */
export class Enrolment {
  /** `hub` throws on a node that agents cannot join. */
  constructor(
    private readonly peers: PeerStore,
    private readonly bundleHash: KeyedHash,
    readonly hub: () => Promise<HubAddress>,
  ) {}

  /** Adds a peer with a token, and for an agent makes its join token. */
  add(peer: NewPeer, actor: string, options: EnrolmentOptions = {}): Promise<PeerSecrets> {
    const isAgent = peer.scopes?.includes("tunnel:connect") ?? false;
    return this.#issue(isAgent, options, (auth_token_hash) => this.peers.addPeer({ ...peer, auth_token_hash }, actor));
  }

  /** Gives the peer a new token. The old token stops working at once. */
  rotateToken(peerId: string, actor: string, options: EnrolmentOptions = {}): Promise<PeerSecrets> {
    const peer = this.peers.find(peerId);
    const isAgent = peer !== undefined && hasScope(peer, "tunnel:connect");
    return this.#issue(
      isAgent,
      options,
      (auth_token_hash) => this.peers.updatePeer(peerId, { auth_token_hash }, actor),
    );
  }

  /**
   * The key that seals bundles to and from this agent. It is derived, so there is nothing to store, and it changes with
   * the token.
   */
  bundleKey(peer: Peer): Uint8Array {
    return this.bundleHash(loginOf(peer));
  }

  async #issue(
    isAgent: boolean,
    options: EnrolmentOptions,
    save: (tokenHash: string) => Promise<Peer>,
  ): Promise<PeerSecrets> {
    const { token = generateToken(), pin = true } = options;
    // First, so that no peer is saved whose token then cannot be shown.
    const hub = isAgent ? await this.hub() : undefined;
    const peer = await save(hashToken(checkToken(token, MIN_TOKEN_LENGTH)));
    const { peer_id } = peer;
    const bundle_key = this.bundleKey(peer).toHex();
    const join = hub && { url: hub.url, fingerprint: pin ? hub.fingerprint : null, peer_id, token, bundle_key };
    return { peer_id, token, join_token: join ? encodeJoinToken(join) : null };
  }
}
