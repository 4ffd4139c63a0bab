import { sleep } from "../../../base/time/clock.ts";
import {
  applyChange,
  describePeer,
  type NewPeer,
  normalizePeer,
  type Peer,
  type PeerChange,
  type PeerStore,
} from "../../../peers/peer.ts";
import { IndexedProvider, nameTaken, PeerIndex } from "../../../peers/peer_index.ts";
import { noSuchPeer, verbFor } from "../../../peers/sqlite_peers.ts";
import type { ClusterContext } from "../storage/bucket.ts";
import type { Mirror } from "../storage/mirror.ts";
import { PATIENCE_MS, unavailable } from "../connection/nats.ts";
import { tokenOf } from "../options.ts";
import { KeyedQueue } from "../connection/concurrency.ts";

const PREFIX = "peer.";

/** The peers that all hubs share, watched into the same synchronous index as a single hub's. */
export class ClusterPeers extends IndexedProvider implements PeerStore {
  readonly #changes = new KeyedQueue();
  #index: PeerIndex | undefined;

  /** `checkLoaded` throws until the bucket has been read once: "unknown" must not pass for "revoked". */
  constructor(
    private readonly context: ClusterContext,
    private readonly mirror: Mirror<Peer>,
    private readonly loading: { readonly isLoaded: boolean; checkLoaded(): void },
  ) {
    super();
    mirror.changed.add((key) => {
      if (!key.startsWith(PREFIX)) return;
      this.#index = undefined;
      if (loading.isLoaded) this.changed.emit();
    });
  }

  index(): PeerIndex {
    this.loading.checkLoaded();
    return this.#index ??= this.#build();
  }

  addPeer(peer: NewPeer, actor: string): Promise<Peer> {
    return this.#change(peer.peer_id, actor, (before) => {
      if (before) throw nameTaken(peer.peer_id);
      return normalizePeer(peer);
    });
  }

  putPeer(peer: NewPeer, actor: string): Promise<Peer> {
    return this.#change(peer.peer_id, actor, () => normalizePeer(peer));
  }

  updatePeer(peerId: string, change: PeerChange, actor: string): Promise<Peer> {
    return this.#change(peerId, actor, (before) => applyChange(before ?? noSuchPeer(peerId), change));
  }

  async removePeer(peerId: string, actor: string): Promise<void> {
    await this.#change(peerId, actor, (before) => before ? undefined : noSuchPeer(peerId));
  }

  /** A token can pass from one peer to another, and the watch may bring the second change first. The later one holds. */
  #build(): PeerIndex {
    const revisionOf = (key: string): number => this.mirror.known(key)!.revision;
    const claimed = new Set<string | null>();
    const claim = (secret: string | null): boolean => {
      if (claimed.has(secret)) return false;
      claimed.add(secret);
      return true;
    };
    const peers = [...this.mirror.entries(PREFIX)].sort(([a], [b]) => revisionOf(b) - revisionOf(a)).map((
      [, peer],
    ) => ({
      ...peer,
      auth_token_hash: claim(peer.auth_token_hash && `token ${peer.auth_token_hash}`) ? peer.auth_token_hash : null,
      fingerprints: peer.fingerprints.filter(claim),
    }));
    return new PeerIndex(peers.sort((a, b) => a.peer_id < b.peer_id ? -1 : 1));
  }

  /** The write expects the whole bucket to be unchanged, so two hubs cannot give one token to two peers. */
  #change<After extends Peer | undefined>(
    peerId: string,
    actor: string,
    change: (before?: Peer) => After,
  ): Promise<After> {
    const { clock, random, audit, sealing } = this.context;
    return this.#changes.run("", async () => {
      for (const deadlineMs = clock.monotonicMs() + PATIENCE_MS; clock.monotonicMs() < deadlineMs;) {
        const lastSequence = await this.mirror.sync();
        const key = PREFIX + tokenOf(sealing, "peer", peerId);
        const document = this.mirror.known(key) ?? { revision: 0, writes: [] };
        const before = document.value;
        const after = change(document.value);
        if (after) this.#checkUnshared(key, after);
        if (!await this.mirror.write(key, document, after, { lastSequence })) {
          await sleep(clock, random() * 50);
          continue;
        }
        await audit.append({
          actor,
          action: `peer.${after ? verbFor(before, after) : "remove"}`,
          subject: peerId,
          before: before && describePeer(before),
          after: after && describePeer(after),
        });
        return after;
      }
      throw unavailable("other hubs kept changing the peers");
    });
  }

  #checkUnshared(key: string, peer: Peer): void {
    for (const [otherKey, other] of this.mirror.entries(PREFIX)) {
      const shares = (peer.auth_token_hash && other.auth_token_hash === peer.auth_token_hash) ||
        other.fingerprints.some((fingerprint) => peer.fingerprints.includes(fingerprint));
      if (shares && otherKey !== key) new PeerIndex([other]).checkFree(peer);
    }
  }
}
