import type { Blobs } from "../storage/blobs.ts";
import { decodeEntries, type Entry, LOST, numberedId } from "./entries.ts";
import { overlaps } from "./ranges.ts";
import type { BlobRef, Queue } from "./state.ts";

/** A message in its place. */
export interface QueuedMessage extends Entry {
  readonly sequence: number;
  readonly ordinal: number;
  readonly position: number;
}

// A blob's bytes are cached, and what they decode to lives as long as they do.
const decoded = new WeakMap<Uint8Array, Entry[]>();

/**
 * Whether the message's blob could not be read. That is also true of a message that has left since the document was
 * read, so only a compare-and-set may act on it.
 */
export function isLost(item: Entry): boolean {
  return item.content.length === 0 && item.id.startsWith(LOST.id);
}

/** Reads the queues of one peer's document. */
export class QueueReader {
  /** The blobs that were not there, by their first sequence. */
  readonly missed: Set<number | undefined> = new Set();

  constructor(protected readonly blobs: Blobs, readonly key: string) {}

  /** The held messages in order, from the references that are `wanted`. The caller still tests each message. */
  async *scan(
    queue: Queue,
    wanted: (ref: BlobRef) => boolean = () => true,
    refs = queue.refs,
  ): AsyncGenerator<QueuedMessage[]> {
    for (const ref of refs) {
      if (!overlaps(queue.held, ref.ordinal, ref.ordinal + ref.count) || !wanted(ref)) continue;
      if (ref.depth > 0) yield* this.scan(queue, wanted, await this.children(ref));
      else yield (await this.items(ref)).filter(({ ordinal }) => overlaps(queue.held, ordinal));
    }
  }

  /** The held messages that have these ordinals, or these positions. */
  async pick(queue: Queue, by: "ordinal" | "position", numbers: readonly number[]): Promise<QueuedMessage[]> {
    const set = new Set(numbers);
    const wanted = (ref: BlobRef): boolean => {
      const last = by === "ordinal" ? ref.ordinal + ref.count - 1 : ref.lastPosition;
      return numbers.some((number) => ref[by] <= number && number <= last);
    };
    return (await Array.fromAsync(this.scan(queue, wanted))).flat().filter((item) => set.has(item[by]));
  }

  /** Every message of one blob, held or not. Those of a missing blob come as lost. */
  async items(ref: BlobRef): Promise<QueuedMessage[]> {
    const bytes = await this.blobs.get(this.key, ref);
    if (!bytes) this.missed.add(ref.blob[0]);
    if (bytes && !decoded.has(bytes)) decoded.set(bytes, decodeEntries(bytes));
    const entries = bytes && decoded.get(bytes);
    return Array.from({ length: ref.count }, (_, index) => {
      const { id, sequence, createdAt, expiresAt, size, large, failure, content } = entries?.[index] ?? LOST;
      const ordinal = ref.ordinal + index;
      const position = ref.position + index;
      const whole = sequence === undefined ? numberedId(id, position) : id;
      return {
        id: whole,
        sequence: sequence ?? position,
        createdAt,
        expiresAt,
        size,
        large,
        failure,
        content,
        ordinal,
        position,
      };
    });
  }

  /** The references that a folded reference lists. */
  async children(ref: BlobRef): Promise<BlobRef[]> {
    const bytes = await this.blobs.get(this.key, ref);
    if (!bytes) this.missed.add(ref.blob[0]);
    return bytes ? JSON.parse(new TextDecoder().decode(bytes)) : [{ ...ref, depth: 0, blob: [] }];
  }

  /** Every reference that still has a held message under it, at any depth. */
  async *live(queue: Queue, refs = queue.refs): AsyncGenerator<BlobRef> {
    for (const ref of refs) {
      if (!overlaps(queue.held, ref.ordinal, ref.ordinal + ref.count)) continue;
      yield ref;
      if (ref.depth > 0) yield* this.live(queue, await this.children(ref));
    }
  }
}
