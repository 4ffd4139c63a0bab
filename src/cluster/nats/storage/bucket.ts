import { randomBytes, toBase64Url, utf8 } from "../../../base/bytes/bytes.ts";
import { sleep } from "../../../base/time/clock.ts";
import type { KeyringLoader } from "./keyring.ts";
import type { Reserve } from "./reserve.ts";
import { type ExpectedSequence, type Nats, PATIENCE_MS, unavailable } from "../connection/nats.ts";
import type { ClusterOptions } from "../options.ts";
import { type BucketName, bucketStream } from "../connection/streams.ts";
import { KeyedQueue, mapBounded } from "../connection/concurrency.ts";

const REMEMBERED_WRITES = 8;

/** The options, with the connection and the keyring that every store shares. */
export interface ClusterContext extends ClusterOptions {
  readonly nats: Nats;
  readonly keyring: KeyringLoader;
  readonly reserve: Reserve;
}

/** A key's value, with what a compare-and-set needs to replace it. */
export interface Document<T> {
  /** 0 if the key has no value. */
  readonly revision: number;
  readonly value?: T;
  /** Random names of the latest writes, by which a writer that got no answer finds out whether it succeeded. */
  readonly writes: readonly string[];
}

/** Whether `later` is `earlier`, or can have come from it. After many writes there is no telling, and it may. */
export function descendsFrom(later: Document<unknown>, earlier: Document<unknown>): boolean {
  if (later.revision < earlier.revision) return false;
  if (later.writes.length === 0 || earlier.writes.length === 0 || later.writes.includes(earlier.writes[0]!)) {
    return true;
  }
  return later.writes.length === REMEMBERED_WRITES && later.revision - earlier.revision >= REMEMBERED_WRITES;
}

/** Sealed JSON documents in a key-value bucket, changed only by compare-and-set. */
export class Bucket<T> {
  readonly stream: string;
  readonly prefix: string;
  readonly #updates = new KeyedQueue();

  constructor(protected readonly context: ClusterContext, protected readonly name: BucketName) {
    this.stream = bucketStream(context.name, name);
    this.prefix = `$KV.${context.name}-${name}.`;
  }

  /** Reads a key from the stream's leader. */
  async get(key: string): Promise<Document<T>> {
    return this.learn(key, await this.read(key));
  }

  /**
   * Reads keys so that they show every write up to `revision`. It is for reads that no later compare-and-set checks.
   */
  async getSince(revision: number, keys: readonly string[]): Promise<Document<T>[]> {
    const { nats, clock } = this.context;
    for (const deadlineMs = clock.monotonicMs() + PATIENCE_MS; clock.monotonicMs() < deadlineMs;) {
      await nats.reach(this.stream, revision);
      const { retryCount } = nats;
      const documents = await mapBounded(keys, (key) => this.get(key));
      // Otherwise the leader may have changed in between.
      if (nats.retryCount === retryCount) return documents;
    }
    throw unavailable(`requests to ${this.stream} keep failing`);
  }

  /**
   * Changes a key's value. `change` gets a copy, runs again if another writer was quicker, and returns undefined to
   * change nothing.
   */
  update(key: string, change: (value: T | undefined) => Promise<T | undefined> | T | undefined): Promise<Document<T>> {
    const { clock, random } = this.context;
    return this.#updates.run(key, async () => {
      const deadlineMs = clock.monotonicMs() + PATIENCE_MS;
      const known = this.known(key)?.revision ? this.known(key) : undefined;
      let document = known ?? await this.get(key);
      for (let losses = 0; clock.monotonicMs() < deadlineMs || losses < 2; losses++) {
        const next = await change(structuredClone(document.value));
        if (next === undefined && document !== known) return document;
        const written = next !== undefined && await this.write(key, document, next);
        if (written) return written;
        if (losses > 0) await sleep(clock, random() * Math.min(50, 2 ** losses));
        const latest = await this.get(key);
        if (next === undefined && latest.revision <= document.revision) return document;
        document = { ...latest };
      }
      throw unavailable("other hubs kept changing the same record");
    });
  }

  /** One compare-and-set. Undefined if it certainly was not written. After a throw it may have been. */
  async write(
    key: string,
    before: Document<T>,
    value: T | undefined,
    more?: Pick<ExpectedSequence, "lastSequence">,
  ): Promise<Document<T> | undefined> {
    const { nats, sealing, reserve } = this.context;
    const mine = toBase64Url(randomBytes(6));
    const writes = [mine, ...before.writes].slice(0, REMEMBERED_WRITES);
    const sealed = sealing.seal(utf8(JSON.stringify({ writes, value })), `${this.name}/${key}`);
    const expect = { lastSubjectSequence: before.revision, ...more };
    const { seq, doubtful } = await reserve.writeNeeded(() => nats.publish(this.prefix + key, sealed, expect));
    if (seq) return this.learn(key, { revision: seq, value, writes });
    if (!doubtful) return undefined;
    const now = await this.get(key);
    if (now.writes.includes(mine)) return now;
    const seesFarEnough = now.writes.length < REMEMBERED_WRITES || now.writes.includes(before.writes[0] ?? "");
    if (seesFarEnough && (more || now.revision > before.revision)) return undefined;
    throw unavailable("a write got no answer");
  }

  /** Opens a stored record as a document. */
  async decode(key: string, revision: number, sealed: Uint8Array): Promise<Document<T>> {
    // What another client's delete leaves behind.
    if (sealed.length === 0) return { revision, writes: [] };
    const plain = await this.context.keyring.open(sealed, `${this.name}/${key}`);
    return { ...JSON.parse(new TextDecoder().decode(plain)), revision };
  }

  /** The document as last seen, if a subclass keeps it. That saves `update` a read. */
  protected known(_key: string): Document<T> | undefined {
    return undefined;
  }

  protected async read(key: string): Promise<Document<T>> {
    const stored = await this.context.nats.get(this.stream, { last_by_subj: this.prefix + key });
    return stored ? await this.decode(key, stored.seq, stored.data) : { revision: 0, writes: [] };
  }

  protected learn(_key: string, document: Document<T>): Document<T> {
    return document;
  }
}
