import { type NewPeer, normalizePeer } from "./peer.ts";
import { IndexedProvider, PeerIndex } from "./peer_index.ts";

/** The read-only peers of the config file's `[[peers]]`. */
export class ConfigPeers extends IndexedProvider {
  #index = new PeerIndex([]);

  index(): PeerIndex {
    return this.#index;
  }

  /** Throws, and keeps the last good peers, if one is invalid or clashes with another here or in `others`. */
  replace(entries: readonly NewPeer[], others?: PeerIndex): void {
    const peers = entries.map(normalizePeer);
    for (const peer of peers) others?.checkFree(peer);
    this.#index = new PeerIndex(peers);
    this.changed.emit();
  }
}
