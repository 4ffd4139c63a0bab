// How two nodes find out that one of them has gone back in time, as after a restore, and lacks what it acknowledged.

/** Messages of one lane that their receiver acknowledged, and no longer knows of. */
export interface SequenceGap {
  readonly channel: string;
  readonly firstSequence: number;
  readonly lastSequence: number;
}

/** What a node tells its peer when a stream opens, and in each bundle. */
export interface GapReport {
  /** Names the teller's store. A restored store keeps its id, and a new one has another. */
  readonly storeId: string;
  /** The store that accepted the messages below. Empty if the teller does not know yet. */
  readonly peerStoreId: string;
  /** For each lane, the last message that the peer accepted. */
  readonly accepted: readonly { readonly channel: string; readonly id: string }[];
  /** What the teller lacks of the peer's messages. */
  readonly gaps: readonly SequenceGap[];
}

/** This node's side of that exchange with one peer. */
export interface GapExchange {
  /** True once this peer has sent a report, on any stream or in a bundle. */
  knowsPeer(): boolean;
  /** What to tell the peer. It includes every ACK that has arrived so far. */
  report(): Promise<GapReport>;
  /**
   * Records what the peer's report shows. True if this node has found a gap that the peer should hear of. `isLive` says
   * that it will at once, and not by a bundle.
   */
  compare(report: GapReport, isLive?: boolean): Promise<boolean>;
}
