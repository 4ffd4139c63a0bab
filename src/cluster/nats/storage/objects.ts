import { createHash, type Hash } from "node:crypto";
import { type ObjectStore, Objm } from "@nats-io/obj";
import { concat, KIB, MIB } from "../../../base/bytes/bytes.ts";
import { sleep } from "../../../base/time/clock.ts";
import type { PayloadDigest } from "../../../base/message/delivery.ts";
import { StoreError } from "../../../base/errors.ts";
import { DAY_MS } from "../../../base/text/units.ts";
import type { ClusterContext } from "./bucket.ts";
import type { NatsSession } from "../connection/nats.ts";
import { objectBucket } from "../connection/streams.ts";

const SEGMENT_BYTES = 2 * MIB;
const CHUNK_BYTES = 64 * KIB;
const LOOK_AGAIN_MS = 2000;
const READ_TIMEOUT_MS = 10_000;
/** Well short of the age at which the sweep takes a segment that no message names. */
const RESUME_WITHIN_MS = 3 * DAY_MS;
/** Holds what did not fill a segment when a transfer was suspended. */
const REST = "rest";

/** Large payloads in the object store, as sealed segments named `NAME.0`, `NAME.1` and so on. */
export class Objects {
  readonly #stores = new WeakMap<NatsSession, ObjectStore>();

  constructor(private readonly context: ClusterContext) {}

  /** A payload's bytes from `offset` on, in chunks. Throws `not_found` if a segment is missing. */
  async *read(name: string, size: number, offset = 0): AsyncGenerator<Uint8Array> {
    while (offset < size) {
      const object = `${name}.${Math.floor(offset / SEGMENT_BYTES)}`;
      // A leader that was just elected may not have applied it yet.
      const segment = await this.get(object) ??
        await sleep(this.context.clock, LOOK_AGAIN_MS).then(() => this.get(object));
      let start = offset % SEGMENT_BYTES;
      if (!segment || segment.length <= start) {
        throw new StoreError("not_found", "A part of its payload is missing from the object store.");
      }
      for (; start < segment.length; start += CHUNK_BYTES) {
        const chunk = segment.subarray(start, start + CHUNK_BYTES);
        offset += chunk.length;
        yield chunk;
      }
    }
  }

  /** Goes on where an earlier draft of this name ended, on whichever hub. */
  async resume(name: string): Promise<ObjectDraft> {
    const draft = new ObjectDraft(this, name);
    const recent = (part: string | number): Promise<Uint8Array | undefined> =>
      this.get(`${name}.${part}`, this.context.clock.wallMs() - RESUME_WITHIN_MS).catch((error) => {
        if (!(error instanceof StoreError)) throw error;
        return undefined;
      });
    for (;;) {
      const segment = await recent(draft.size / SEGMENT_BYTES);
      if (segment?.length !== SEGMENT_BYTES) break;
      draft.skip(segment);
    }
    const rest = await recent(`${draft.size / SEGMENT_BYTES}.${REST}`);
    if (rest) await draft.write(rest);
    return draft;
  }

  /** Removes every segment of a payload. Never fails: what is left behind is swept later. */
  async discard(name: string, size: number): Promise<void> {
    try {
      for (let index = 0; index * SEGMENT_BYTES < size; index++) {
        await this.remove(`${name}.${index}`);
        await this.remove(`${name}.${index}.${REST}`);
      }
    } catch {
      // NATS is away.
    }
  }

  async put(object: string, plain: Uint8Array): Promise<void> {
    const sealed = this.context.sealing.seal(plain, `large/${object}`);
    const write = (): Promise<unknown> => this.#call((store) => store.putBlob({ name: object }, sealed));
    await this.context.reserve.writeNew(sealed.length, write);
  }

  /** One segment, or undefined if it is missing or was written before `notBeforeMs`. */
  async get(object: string, notBeforeMs = 0): Promise<Uint8Array | undefined> {
    const sealed = await this.#call(async (store) => {
      const info = await store.info(object);
      if (!info || info.deleted || Date.parse(info.mtime) < notBeforeMs) return null;
      // The client would wait for ever if the server that it reads from died.
      const done = new AbortController();
      const late = sleep(this.context.clock, READ_TIMEOUT_MS, done.signal).then(() => new Error("timeout"));
      const result = await Promise.race([store.getBlob(object), late]).finally(() => done.abort());
      if (result instanceof Error) throw result;
      return result;
    });
    return sealed ? await this.context.keyring.open(sealed, `large/${object}`) : undefined;
  }

  async remove(object: string): Promise<void> {
    await this.context.reserve.writeNeeded(() =>
      this.#call(async (store) => (await store.info(object))?.deleted === false && await store.delete(object))
    );
  }

  #call<T>(work: (store: ObjectStore) => Promise<T>): Promise<T> {
    return this.context.nats.call(async (session) => {
      const store = this.#stores.get(session) ?? await new Objm(session.client).open(objectBucket(this.context.name));
      this.#stores.set(session, store);
      return work(store);
    });
  }
}

/** A large payload on its way into the object store. */
export class ObjectDraft {
  readonly #hash: Hash = createHash("sha256");
  #held: Uint8Array[] = [];
  #segments = 0;
  size = 0;

  constructor(private readonly objects: Objects, readonly name: string) {}

  /** Counts in a whole segment that is stored already. */
  skip(segment: Uint8Array): void {
    this.#hash.update(segment);
    this.size += segment.length;
    this.#segments++;
  }

  async write(bytes: Uint8Array): Promise<void> {
    this.#hash.update(bytes);
    this.#held.push(bytes);
    this.size += bytes.length;
    while (this.size >= (this.#segments + 1) * SEGMENT_BYTES) {
      const held = concat(this.#held);
      await this.objects.put(`${this.name}.${this.#segments}`, held.subarray(0, SEGMENT_BYTES));
      this.#held = [held.subarray(SEGMENT_BYTES)];
      this.#segments++;
    }
  }

  /**
   * Stores what has not filled a segment. It goes under a name of its own, so that a stream that ends late cannot cut
   * short what another hub has completed.
   */
  suspend(): Promise<void> {
    return this.#flush(`${this.name}.${this.#segments}.${REST}`);
  }

  /** Stores the last segment, and returns the whole payload's size and hash. */
  async finish(): Promise<PayloadDigest> {
    await this.#flush(`${this.name}.${this.#segments}`);
    return { size: this.size, sha256: this.#hash.digest() };
  }

  async #flush(object: string): Promise<void> {
    const held = concat(this.#held);
    if (held.length > 0 && held.length < SEGMENT_BYTES) await this.objects.put(object, held);
  }
}
