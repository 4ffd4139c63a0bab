import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import type { ConfigPeers } from "./config_peers.ts";
import { applyChange, type NewPeer, normalizePeer, type Peer, type PeerChange, type PeerStore } from "./peer.ts";

/** The stored peers and the config file's as one. Changes go to the store, and may not clash with the file. */
export class AllPeers implements PeerStore {
  constructor(private readonly stored: PeerStore, private readonly configured: ConfigPeers) {}

  resolveFromToken(token: string): Peer | undefined {
    return this.stored.resolveFromToken(token) ?? this.configured.resolveFromToken(token);
  }

  resolveFromFingerprint(fingerprint: string): Peer | undefined {
    return this.stored.resolveFromFingerprint(fingerprint) ?? this.configured.resolveFromFingerprint(fingerprint);
  }

  find(peerId: string): Peer | undefined {
    return this.stored.find(peerId) ?? this.configured.find(peerId);
  }

  /** True for a peer that can be changed only in the config file. */
  isConfigured(peerId: string): boolean {
    return !this.stored.find(peerId) && this.configured.find(peerId) !== undefined;
  }

  list(): readonly Peer[] {
    return [...this.stored.list(), ...this.configured.list()];
  }

  onChange(listener: () => void): Cancel {
    const cancels = [this.stored.onChange(listener), this.configured.onChange(listener)];
    return () => cancels.forEach((cancel) => cancel());
  }

  async addPeer(peer: NewPeer, actor: string): Promise<Peer> {
    this.configured.index().checkFree(normalizePeer(peer));
    return await this.stored.addPeer(peer, actor);
  }

  async putPeer(peer: NewPeer, actor: string): Promise<Peer> {
    this.configured.index().checkFree(normalizePeer(peer));
    return await this.stored.putPeer(peer, actor);
  }

  async updatePeer(peerId: string, change: PeerChange, actor: string): Promise<Peer> {
    this.#checkWritable(peerId);
    const current = this.stored.find(peerId);
    if (current) this.configured.index().checkFree(applyChange(current, change));
    return await this.stored.updatePeer(peerId, change, actor);
  }

  async removePeer(peerId: string, actor: string): Promise<void> {
    this.#checkWritable(peerId);
    await this.stored.removePeer(peerId, actor);
  }

  #checkWritable(peerId: string): void {
    if (!this.isConfigured(peerId)) return;
    throw new StowlineError("conflict", `Peer ${peerId} comes from [[peers]] in the config file. Change it there.`);
  }
}
