// The one document that each peer has in each box. Every change to the peer's messages is one compare-and-set of it.
import type { BlobName } from "../storage/blobs.ts";
import { overlaps, type Range } from "./ranges.ts";

/** The most lanes with messages for one peer: fewer than a single hub's, since they all share one document. */
export const MAX_LANES = 100;

/** A blob of messages that has no place in a queue yet. */
export interface MessageBlob extends BlobName {
  readonly count: number;
  /** When the first of its messages expires. */
  readonly expiresAt?: number;
  /** The lowest sequence that one of its messages had before it came here. */
  readonly floor?: number;
  readonly hasLarge?: boolean;
}

/** A blob of messages in its place, or with `depth` above 0 a blob that lists such references. */
export interface BlobRef extends MessageBlob {
  readonly depth: number;
  /** Ordinals count one queue's messages without gaps. Positions count those of all the peer's queues. */
  readonly ordinal: number;
  readonly position: number;
  readonly lastPosition: number;
}

/** A lane's waiting messages, or its dead letters, in order. */
export interface Queue {
  refs: BlobRef[];
  /** The ordinals that have not left. */
  held: Range[];
  nextOrdinal: number;
  /** The first message's position and age. */
  head?: { readonly position: number; readonly createdAt: number };
  /** No message expires before this. */
  expiresAt?: number;
  /** The lowest `floor` of its blobs, since the queue was last empty. */
  floor?: number;
}

/** What has been tried with a waiting message. */
export interface DeliveryState {
  readonly attempts?: number;
  readonly sends?: number;
  /** It may not be sent or claimed before this. */
  readonly until?: number;
  /** When it was last set back. */
  readonly at?: number;
  readonly reason?: string;
  /** The claim that its receipt is from. */
  readonly token?: string;
  readonly leased?: boolean;
}

/** One channel's messages and counters in a peer's document. */
export interface StoredLane {
  readonly channel: string;
  readonly waiting: Queue;
  readonly dead: Queue;
  /** The delivery states of waiting messages, by ranges of ordinals. Neighbours with equal marks share one. */
  marks: [...Range, DeliveryState][];
  /** How many messages an inbox has received, or an outbox has had acked. */
  total: number;
  retries: number;
  replays: number;
}

/** A peer's document. It is stored as JSON, so the names of its fields, at every depth, are fixed. */
export interface PeerState {
  readonly peer: string;
  readonly lanes: StoredLane[];
  nextPosition: number;
  /** Inbox: the latest arrivals, whose ids may not be in the id pages yet, and the revision of those that are. */
  unindexed?: BlobRef[];
  indexedAt?: number;
  /** Inbox: when the peer last said that it holds nothing below a sequence. */
  released?: { readonly heldFrom: number; readonly at: number; readonly position: number };
  /** Outbox: the journal's latest turns, each with the first position that it was given. */
  turns?: [number, number][];
  /** The last page that `cluster move` brought. */
  moved?: string;
}

/** Whether the lane has a waiting message or a dead letter. One that has neither gives its place to a new channel. */
export function holdsMessages({ waiting, dead }: StoredLane): boolean {
  return waiting.held.length + dead.held.length > 0;
}

/** The channels that count against `MAX_LANES`. */
export function channelsInUse(state: PeerState | undefined): Set<string> {
  return new Set(state?.lanes.filter(holdsMessages).map(({ channel }) => channel));
}

/** What has been tried with the waiting message at this ordinal. */
export function markOf(lane: StoredLane, ordinal: number): DeliveryState {
  return lane.marks.find(([from, to]) => from <= ordinal && ordinal < to)?.[2] ?? {};
}

/** Sets the marks of these ordinals, and drops those of messages that have left. */
export function setMarks(lane: StoredLane, changes: Iterable<readonly [number, DeliveryState]>): void {
  const marks = new Map<number, DeliveryState>();
  const first = lane.waiting.held[0]?.[0] ?? Infinity;
  for (const [from, to, mark] of lane.marks) for (let at = Math.max(from, first); at < to; at++) marks.set(at, mark);
  for (const [ordinal, mark] of changes) marks.set(ordinal, mark);
  const runs: StoredLane["marks"] = [];
  for (const [ordinal, mark] of [...marks].sort(([a], [b]) => a - b)) {
    const last = runs.at(-1);
    if (last?.[1] === ordinal && (last[2] === mark || JSON.stringify(last[2]) === JSON.stringify(mark))) last[1]++;
    else runs.push([ordinal, ordinal + 1, mark]);
  }
  lane.marks = runs.filter(([from, to, mark]) => Object.keys(mark).length > 0 && overlaps(lane.waiting.held, from, to));
}

/** How many waiting messages have such a mark. */
export function countMarked(lane: StoredLane, matches: (mark: DeliveryState) => boolean): number {
  let count = 0;
  for (const [from, to, mark] of lane.marks) {
    if (!matches(mark)) continue;
    for (const held of lane.waiting.held) count += Math.max(0, Math.min(to, held[1]) - Math.max(from, held[0]));
  }
  return count;
}

/** The sequence below which no message will be sent again. It counts dead letters, which can be retried. */
export function heldFrom({ lanes, nextPosition }: PeerState): number {
  return Math.min(
    nextPosition,
    ...lanes.flatMap(({ waiting, dead }) => [waiting.head?.position, waiting.floor, dead.floor]).filter((n) =>
      n !== undefined
    ),
  );
}

/** The lowest of the numbers that are given, or undefined if none is. */
export function least(...numbers: (number | undefined)[]): number | undefined {
  const lowest = numbers.reduce((low: number, number) => Math.min(low, number ?? Infinity), Infinity);
  return lowest === Infinity ? undefined : lowest;
}
