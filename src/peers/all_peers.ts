import { storedSpelling } from "../base/text/names.ts";
import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import type { ConfigPeers } from "./config_peers.ts";
import {
  applyChange,
  type NewPeer,
  normalizePeer,
  type Peer,
  type PeerChange,
  type PeerResolver,
  type PeerStore,
} from "./peer.ts";

/**
 * The stored peers, the config file's and an embedding program's as one, in that order. Changes go to the store, and may
 * not clash with the file. A name is found however its accents were typed.
 */
export class AllPeers implements PeerStore {
  constructor(
    private readonly stored: PeerStore,
    private readonly configured: ConfigPeers,
    private readonly program?: PeerResolver,
  ) {}

  resolveFromToken(token: string): Peer | undefined {
    return this.stored.resolveFromToken(token) ?? this.configured.resolveFromToken(token) ??
      this.#unlessOwn(this.program?.resolveFromToken(token));
  }

  resolveFromFingerprint(fingerprint: string): Peer | undefined {
    return this.stored.resolveFromFingerprint(fingerprint) ?? this.configured.resolveFromFingerprint(fingerprint) ??
      this.#unlessOwn(this.program?.resolveFromFingerprint(fingerprint));
  }

  find(peerId: string): Peer | undefined {
    return this.#findOwn(peerId) ?? this.program?.find(peerId);
  }

  /** True for a peer that can be changed only in the config file. */
  isConfigured(peerId: string): boolean {
    return !this.stored.find(peerId) && this.configured.find(peerId) !== undefined;
  }

  list(): readonly Peer[] {
    const programs = this.program?.list().filter((peer) => this.#unlessOwn(peer)) ?? [];
    return [...this.stored.list(), ...this.configured.list(), ...programs];
  }

  onChange(listener: () => void): Cancel {
    const cancels = [this.stored, this.configured, this.program].map((peers) => peers?.onChange(listener));
    return () => cancels.forEach((cancel) => cancel?.());
  }

  async addPeer(peer: NewPeer, actor: string): Promise<Peer> {
    this.configured.index().checkFree(normalizePeer(peer));
    return await this.stored.addPeer({ ...peer, peer_id: this.#spelling(peer.peer_id) }, actor);
  }

  async putPeer(peer: NewPeer, actor: string): Promise<Peer> {
    this.configured.index().checkFree(normalizePeer(peer));
    return await this.stored.putPeer({ ...peer, peer_id: this.#spelling(peer.peer_id) }, actor);
  }

  async updatePeer(peerId: string, change: PeerChange, actor: string): Promise<Peer> {
    this.#checkWritable(peerId);
    const current = this.stored.find(peerId);
    if (current) this.configured.index().checkFree(applyChange(current, change));
    return await this.stored.updatePeer(this.#spelling(peerId), change, actor);
  }

  async removePeer(peerId: string, actor: string): Promise<void> {
    this.#checkWritable(peerId);
    await this.stored.removePeer(this.#spelling(peerId), actor);
  }

  #findOwn(peerId: string): Peer | undefined {
    return this.stored.find(peerId) ?? this.configured.find(peerId);
  }

  /** A program's peer cannot stand in for one of the node's, which may be disabled. */
  #unlessOwn(peer: Peer | undefined): Peer | undefined {
    return peer && !this.#findOwn(peer.peer_id) ? peer : undefined;
  }

  #spelling(peerId: string): string {
    return storedSpelling(peerId, () => this.stored.list().map(({ peer_id }) => peer_id));
  }

  #checkWritable(peerId: string): void {
    if (!this.isConfigured(peerId)) return;
    throw new StowlineError("conflict", `Peer ${peerId} comes from [[peers]] in the config file. Change it there.`);
  }
}
