import { concat, KIB, MIB, toBase64Url } from "../../../base/bytes/bytes.ts";
import { hasCode } from "../../../base/errors.ts";
import type { ClusterContext } from "./bucket.ts";
import { messageStream, RECORD_UNIT_BYTES } from "../connection/streams.ts";
import { mapBounded } from "../connection/concurrency.ts";

// Well within the server's default max_payload of 1 MiB.
const PIECE_BYTES = 512 * KIB;
const CACHE_BYTES = 16 * MIB;
/** What the server's file store adds to a subject and a payload. */
const RECORD_OVERHEAD_BYTES = 30;
const TAG_BYTES = 9;

/** The stream sequences of a value's pieces. */
export type BlobId = readonly number[];

/** How a document names a blob. */
export interface BlobName {
  readonly blob: BlobId;
  /**
   * The end of its sealed bytes. A NATS that was restored gives out sequences again, so only this tells one blob from
   * another. An older release did not record it.
   */
  readonly tag?: string;
}

/** Sealed values that never change, in the message stream. One counts only once a document names it. */
export class Blobs {
  readonly stream: string;
  readonly prefix: string;
  readonly #cache = new Map<string, { tag: string; plain: Uint8Array }>();
  #cachedBytes = 0;

  constructor(private readonly context: ClusterContext) {
    this.stream = messageStream(context.name);
    this.prefix = `${context.name}.messages.`;
  }

  /**
   * Seals and stores a value. `owner` is the key of the document that will name it. `isNew` is for messages that are
   * just coming in, which a full NATS need not take.
   */
  async put(owner: string, plain: Uint8Array, isNew = false): Promise<BlobName> {
    const { nats, sealing, reserve } = this.context;
    const subject = this.prefix + owner;
    const sealed = sealing.seal(plain, `messages/${owner}`);
    const id: number[] = [];
    try {
      for (let offset = 0; offset < sealed.length; offset += PIECE_BYTES) {
        const piece = padded(subject, sealed.subarray(offset, offset + PIECE_BYTES));
        const write = (): Promise<{ seq: number }> => nats.publish(subject, piece);
        const { seq } = await (isNew ? reserve.writeNew(piece.length, write) : reserve.writeNeeded(write));
        id.push(seq);
      }
    } catch (error) {
      if (hasCode(error, "store_full")) await this.discard([id]);
      throw error;
    }
    const tag = tagOf(sealed);
    this.#remember(id, tag, plain);
    return { blob: id, tag };
  }

  /** A stored value, or undefined if it was removed, is damaged, or another has taken its sequences. */
  async get(owner: string, { blob: id, tag }: BlobName): Promise<Uint8Array | undefined> {
    if (id.length === 0) return undefined;
    const cached = this.#cache.get(id.join());
    if (cached && cached.tag === tag) return cached.plain;
    const pieces = await mapBounded(id, (seq) => this.#piece(seq));
    if (!pieces.every((piece) => piece !== undefined)) return undefined;
    const sealed = concat(pieces);
    if (tag !== undefined && tag !== tagOf(sealed)) return undefined;
    try {
      const plain = await this.context.keyring.open(sealed, `messages/${owner}`);
      if (tag !== undefined) this.#remember(id, tag, plain);
      return plain;
    } catch (error) {
      if (hasCode(error, "decryption")) return undefined;
      throw error;
    }
  }

  /** Removes blobs. Never fails: what is left behind is swept later. */
  async discard(ids: readonly BlobId[]): Promise<void> {
    for (const id of ids) this.#forget(id.join());
    await mapBounded(ids.flat(), (seq) => this.context.nats.remove(this.stream, seq)).catch(() => {});
  }

  /** Forgets what it has read, since NATS may no longer have it. */
  clearCache(): void {
    this.#cache.clear();
    this.#cachedBytes = 0;
  }

  async #piece(seq: number): Promise<Uint8Array | undefined> {
    const { nats } = this.context;
    let stored = await nats.get(this.stream, { seq });
    if (!stored) {
      await nats.reach(this.stream, seq);
      stored = await nats.get(this.stream, { seq });
    }
    return stored?.data.subarray(1 + stored.data[0]!);
  }

  #remember(id: BlobId, tag: string, plain: Uint8Array): void {
    this.#forget(id.join());
    this.#cache.set(id.join(), { tag, plain });
    this.#cachedBytes += plain.length;
    for (const oldest of this.#cache.keys()) {
      if (this.#cachedBytes <= CACHE_BYTES) break;
      this.#forget(oldest);
    }
  }

  #forget(key: string): void {
    this.#cachedBytes -= this.#cache.get(key)?.plain.length ?? 0;
    this.#cache.delete(key);
  }
}

function tagOf(sealed: Uint8Array): string {
  return toBase64Url(sealed.subarray(-TAG_BYTES));
}

/**
 * A piece, padded so that its record is a multiple of `RECORD_UNIT_BYTES`. Server 2.9 admits a message by its payload's
 * size, stores it with its overhead, and if that exceeds the limit drops the oldest message, even under "discard new".
 * When records and limit are multiples of a unit that is larger than the overhead, whatever is admitted also fits.
 */
export function padded(subject: string, piece: Uint8Array): Uint8Array {
  const padding = -(RECORD_OVERHEAD_BYTES + subject.length + 1 + piece.length) & (RECORD_UNIT_BYTES - 1);
  const data = new Uint8Array(1 + padding + piece.length);
  data[0] = padding;
  data.set(piece, 1 + padding);
  return data;
}
