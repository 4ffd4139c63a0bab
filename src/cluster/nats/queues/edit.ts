import { utf8 } from "../../../base/bytes/bytes.ts";
import { hasCode } from "../../../base/errors.ts";
import type { BlobId, Blobs } from "../storage/blobs.ts";
import { type DeadLetterInfo, encodeEntries, type Entry, split } from "./entries.ts";
import { extend, overlaps, without } from "./ranges.ts";
import { type QueuedMessage, QueueReader } from "./reader.ts";
import {
  type BlobRef,
  holdsMessages,
  least,
  MAX_LANES,
  type MessageBlob,
  type PeerState,
  type Queue,
  setMarks,
  type StoredLane,
} from "./state.ts";
import { mapBounded } from "../connection/concurrency.ts";

/** So many references fold into one, so a document grows with the logarithm of its backlog. */
const FOLD = 12;
const MAX_REASON_LENGTH = 2000;

/** Stores entries as blobs that the document at `key` will name. If it fails, it leaves none. See `Blobs.put`. */
export async function pack(
  blobs: Blobs,
  key: string,
  entries: readonly Entry[],
  isNew: boolean,
): Promise<MessageBlob[]> {
  const stored: BlobId[] = [];
  try {
    return await mapBounded(split(entries), async (group) => {
      const name = await blobs.put(key, encodeEntries(group), isNew);
      stored.push(name.blob);
      return {
        ...name,
        count: group.length,
        expiresAt: least(...group.map(({ expiresAt }) => expiresAt)),
        hasLarge: group.some(({ large }) => large) || undefined,
      };
    });
  } catch (error) {
    if (hasCode(error, "store_full")) await blobs.discard(stored);
    throw error;
  }
}

/** One try at changing a peer's document. Nothing that it does counts until the document is written. */
export class QueueEdit extends QueueReader {
  changed = false;
  /** The blobs that it has stored, to discard if the try loses. */
  readonly drafts: BlobId[] = [];
  /** The blobs that it no longer needs, to discard if it wins. */
  readonly freed: BlobId[] = [];
  readonly freedLarge: QueuedMessage[] = [];
  readonly newDeadLetters: { channel: string; id: string; failure: DeadLetterInfo }[] = [];

  constructor(blobs: Blobs, key: string, readonly state: PeerState, private readonly nowMs: number) {
    super(blobs, key);
  }

  /** The channel's lane, which is added if there is none. At the limit, it takes the place of an empty one. */
  lane(channel: string): StoredLane {
    const queue = (): Queue => ({ refs: [], held: [], nextOrdinal: 0 });
    const { lanes } = this.state;
    const existing = lanes.find((lane) => lane.channel === channel);
    if (existing) return existing;
    const lane: StoredLane = { channel, waiting: queue(), dead: queue(), marks: [], total: 0, retries: 0, replays: 0 };
    // No other lane may move, since receipts name a lane by its index.
    const free = lanes.length < MAX_LANES ? -1 : lanes.findIndex((each) => !holdsMessages(each));
    if (free < 0) lanes.push(lane);
    else lanes[free] = lane;
    return lane;
  }

  /** Stores entries as blobs that count among this try's drafts. */
  async pack(entries: readonly Entry[], isNew = false): Promise<MessageBlob[]> {
    const messageBlobs = await pack(this.blobs, this.key, entries, isNew);
    this.drafts.push(...messageBlobs.map(({ blob }) => blob));
    return messageBlobs;
  }

  /** Gives the blobs' messages the next positions, and returns their references. */
  async push(queue: Queue, messageBlobs: readonly MessageBlob[]): Promise<BlobRef[]> {
    const refs = messageBlobs.map((messageBlob) => {
      const ordinal = queue.nextOrdinal;
      const position = this.state.nextPosition;
      queue.nextOrdinal += messageBlob.count;
      extend(queue.held, ordinal, queue.nextOrdinal);
      queue.expiresAt = least(queue.expiresAt, messageBlob.expiresAt);
      queue.floor = least(queue.floor, messageBlob.floor);
      this.state.nextPosition += messageBlob.count;
      return { ...messageBlob, depth: 0, ordinal, position, lastPosition: position + messageBlob.count - 1 };
    });
    queue.refs.push(...refs);
    await this.#fold(queue);
    if (!queue.head) await this.#findHead(queue);
    this.changed = true;
    return refs;
  }

  /** Queues messages that had a place before, and keep their id and sequence. */
  async pushAgain(queue: Queue, entries: readonly (Entry & { sequence: number })[]): Promise<BlobRef[]> {
    const floor = entries.reduce((low, { sequence }) => Math.min(low, sequence), Infinity);
    return await this.push(queue, (await this.pack(entries)).map((messageBlob) => ({ ...messageBlob, floor })));
  }

  /** Removes messages for good, with their large payloads. */
  async remove(lane: StoredLane, queue: Queue, items: readonly QueuedMessage[]): Promise<void> {
    this.freedLarge.push(...items.filter(({ large }) => large));
    await this.#take(lane, queue, items);
  }

  /**
   * Makes dead letters of waiting messages. Each is copied, so that it does not keep its delivered neighbours in the
   * stream.
   */
  async deadLetter(
    lane: StoredLane,
    deadLetters: readonly (readonly [QueuedMessage, DeadLetterInfo])[],
  ): Promise<void> {
    if (deadLetters.length === 0) return;
    const copies = deadLetters.map(([item, failure]) => ({
      ...item,
      expiresAt: undefined,
      failure: { ...failure, reason: failure.reason.slice(0, MAX_REASON_LENGTH), at: this.nowMs },
    }));
    await this.pushAgain(lane.dead, copies);
    await this.#take(lane, lane.waiting, deadLetters.map(([item]) => item));
    for (const { id, failure } of copies) this.newDeadLetters.push({ channel: lane.channel, id, failure });
  }

  /** Moves dead letters to the end of their lane. */
  async requeue(lane: StoredLane, items: readonly QueuedMessage[]): Promise<void> {
    await this.pushAgain(lane.waiting, items.map((item) => ({ ...item, failure: undefined })));
    await this.#take(lane, lane.dead, items);
  }

  async #take(lane: StoredLane, queue: Queue, items: readonly QueuedMessage[]): Promise<void> {
    if (items.length === 0) return;
    const ordinals = items.map(({ ordinal }) => ordinal);
    queue.held = without(queue.held, ordinals);
    const isHeld = (ref: BlobRef): boolean => overlaps(queue.held, ref.ordinal, ref.ordinal + ref.count);
    const free = async (refs: readonly BlobRef[]): Promise<void> => {
      for (const ref of refs) {
        if (!ordinals.some((ordinal) => ref.ordinal <= ordinal && ordinal < ref.ordinal + ref.count)) continue;
        if (ref.depth > 0) await free(await this.children(ref));
        // The sequence of a blob that NATS has lost may be another's by now.
        if (!isHeld(ref) && !this.missed.has(ref.blob[0])) this.freed.push(ref.blob);
      }
    };
    await free(queue.refs);
    queue.refs = queue.refs.filter(isHeld);
    if (queue.held.length === 0) {
      queue.floor = undefined;
      queue.expiresAt = undefined;
    }
    await this.#findHead(queue);
    setMarks(lane, []);
    this.changed = true;
  }

  async #findHead(queue: Queue): Promise<void> {
    const first: QueuedMessage | undefined = (await this.scan(queue).next()).value?.[0];
    queue.head = first && { position: first.position, createdAt: first.createdAt };
  }

  async #fold({ refs }: Queue): Promise<void> {
    for (;;) {
      const start = refs.findIndex((ref, index) => refs[index + FOLD]?.depth === ref.depth);
      if (start < 0) return;
      const children = refs.slice(start, start + FOLD);
      const { depth, ordinal, position } = children[0]!;
      const last = children.at(-1)!;
      const { blob, tag } = await this.blobs.put(this.key, utf8(JSON.stringify(children)));
      this.drafts.push(blob);
      refs.splice(start, FOLD, {
        blob,
        tag,
        depth: depth + 1,
        ordinal,
        count: last.ordinal + last.count - ordinal,
        position,
        lastPosition: last.lastPosition,
        expiresAt: least(...children.map(({ expiresAt }) => expiresAt)),
        hasLarge: children.some(({ hasLarge }) => hasLarge) || undefined,
      });
    }
  }
}
