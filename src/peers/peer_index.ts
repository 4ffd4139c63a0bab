import { storedSpelling } from "../base/text/names.ts";
import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import { hashToken, type Peer, type PeerResolver } from "./peer.ts";
import { normalizePeerFingerprint } from "./rights.ts";

const MAX_RECENT_TOKENS = 64;

/** Peers by name, token and fingerprint. An index never changes: a reload builds a new one. */
export class PeerIndex {
  readonly byId = new Map<string, Peer>();
  readonly byTokenHash = new Map<string, Peer>();
  readonly byFingerprint = new Map<string, Peer>();
  /** A busy program shows its token thousands of times a second. Only good ones are kept. */
  readonly #byRecentToken = new Map<string, Peer>();

  /** Throws `conflict` if two of the peers share a name, a token or a fingerprint. */
  constructor(peers: Iterable<Peer>) {
    for (const peer of peers) {
      // Two spellings of one name may be stored already, and both keep working.
      if (this.byId.has(peer.peer_id)) throw nameTaken(peer.peer_id);
      this.#checkUnshared(peer);
      this.byId.set(peer.peer_id, peer);
      if (peer.auth_token_hash) this.byTokenHash.set(peer.auth_token_hash, peer);
      for (const fingerprint of peer.fingerprints) this.byFingerprint.set(fingerprint, peer);
    }
  }

  /** The peer of this name, however its accents were typed. */
  named(peerId: string): Peer | undefined {
    return this.byId.get(peerId) ?? this.byId.get(storedSpelling(peerId, () => this.byId.keys()));
  }

  /** The peer that owns this token, enabled or not. */
  withToken(token: string): Peer | undefined {
    const recent = this.#byRecentToken.get(token);
    const peer = recent ?? this.byTokenHash.get(hashToken(token));
    if (recent || !peer) return peer;
    if (this.#byRecentToken.size >= MAX_RECENT_TOKENS) this.#byRecentToken.clear();
    this.#byRecentToken.set(token, peer);
    return peer;
  }

  /** Throws `conflict` if the peer's name, token or a fingerprint belongs to a peer in the index. */
  checkFree(peer: Peer): void {
    if (this.named(peer.peer_id)) throw nameTaken(peer.peer_id);
    this.#checkUnshared(peer);
  }

  #checkUnshared(peer: Peer): void {
    const tokenHolder = this.byTokenHash.get(peer.auth_token_hash ?? "");
    if (tokenHolder) throw shared("token", peer.peer_id, tokenHolder.peer_id);
    for (const fingerprint of peer.fingerprints) {
      const holder = this.byFingerprint.get(fingerprint);
      if (holder) throw shared("fingerprint", peer.peer_id, holder.peer_id);
    }
  }
}

/** The error for a second peer of one name. */
export function nameTaken(peerId: string): StowlineError {
  return new StowlineError("conflict", `There is already a peer ${peerId}. Choose another name, or change that peer.`);
}

/** The error for two peers with one token or fingerprint. */
export function shared(what: "token" | "fingerprint", peerId: string, holderId: string): StowlineError {
  return new StowlineError("conflict", `Peers ${holderId} and ${peerId} cannot share a ${what}. Give each its own.`);
}

/** The reading half of every set of peers. A subclass supplies the current index, and emits `changed` after a swap. */
export abstract class IndexedProvider implements PeerResolver {
  protected readonly changed: Listeners = new Listeners();

  abstract index(): PeerIndex;

  resolveFromToken(token: string): Peer | undefined {
    return ifEnabled(this.index().withToken(token));
  }

  resolveFromFingerprint(fingerprint: string): Peer | undefined {
    const { byFingerprint } = this.index();
    try {
      return ifEnabled(byFingerprint.get(fingerprint) ?? byFingerprint.get(normalizePeerFingerprint(fingerprint)));
    } catch {
      return undefined;
    }
  }

  find(peerId: string): Peer | undefined {
    return this.index().named(peerId);
  }

  list(): readonly Peer[] {
    return [...this.index().byId.values()];
  }

  onChange(listener: () => void): Cancel {
    return this.changed.add(listener);
  }
}

function ifEnabled(peer: Peer | undefined): Peer | undefined {
  return peer?.enabled ? peer : undefined;
}
