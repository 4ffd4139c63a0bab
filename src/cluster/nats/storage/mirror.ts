import { Kvm } from "@nats-io/kv";
import { sleep } from "../../../base/time/clock.ts";
import { hasCode } from "../../../base/errors.ts";
import { Listeners } from "../../../base/listeners.ts";
import { Bucket, descendsFrom, type Document } from "./bucket.ts";
import { KEYRING_KEY } from "./keyring.ts";
import { CATCH_UP_MS } from "../connection/nats.ts";

const WAIT_FOR_WATCH_MS = 100;
const MAX_LANDMARKS = 32;

interface Watch {
  /** The last revision that it delivered. */
  through: number;
  ended: boolean;
  connection?: { isClosed(): boolean };
  stop?(): void;
}

/** A write by which to tell whether NATS still has the same past. */
interface Landmark<T> {
  readonly key: string;
  readonly document: Document<T>;
  /** `Nats.interruptions` when it was seen. */
  readonly interruptions: number;
}

/** A bucket that is watched into memory. */
export class Mirror<T> extends Bucket<T> {
  /** Emits the key that changed. */
  readonly changed: Listeners<[string]> = new Listeners();
  /** Emits when NATS turns out to have lost writes, as after a restore. */
  readonly rewound: Listeners = new Listeners();
  readonly #documents = new Map<string, Document<T>>();
  /** Every revision up to this one is in. */
  #through = 0;
  /** The latest write that it has seen, its own included. */
  #latest: Landmark<T> | undefined;
  /** What `#latest` was at the last check, and before each interruption since. */
  readonly #landmarks = new Set<Landmark<T>>();
  /** The keys that have not been read again since NATS went back in time. */
  readonly #doubted = new Set<string>();
  #watch: Watch | undefined;
  #stalledAt: number | undefined;
  /** Since when the leader has shown an older revision of a key than this has. */
  #ahead: { key: string; known: Document<T>; sinceMs: number } | undefined;
  #rewinds = 0;
  #closed = false;

  get size(): number {
    return this.#documents.size;
  }

  /** A key's value as last watched. */
  value(key: string): T | undefined {
    return this.#documents.get(key)?.value;
  }

  /** The keys that start with `prefix` and have a value, as last watched. */
  *entries(prefix = ""): Generator<[string, T]> {
    for (const [key, { value }] of this.#documents) if (value && key.startsWith(prefix)) yield [key, value];
  }

  /** Resolves, with the bucket's last revision, once every write that was acknowledged before the call is in. */
  async sync(): Promise<number> {
    const { nats, clock } = this.context;
    const { last_seq } = (await nats.info(this.stream)).state;
    if (this.#watch?.connection?.isClosed()) this.#stopWatch();
    if (!this.#watch || this.#watch.ended) this.#startWatch();
    for (let idleMs = 0; this.#through < last_seq;) {
      const before = this.#through;
      if (idleMs < WAIT_FOR_WATCH_MS) {
        await sleep(clock, 2);
        idleMs = this.#through > before ? 0 : idleMs + 2;
        continue;
      }
      // A watch lives on one server, and is silent for a while when that dies. Nothing may wait for it.
      const next = await nats.get(this.stream, { seq: before + 1, next_by_subj: `${this.prefix}>` });
      if (this.#through < before) continue;
      if (next) await this.#take(next.subject.slice(this.prefix.length), next.seq, next.data);
      else this.#through = Math.max(this.#through, last_seq);
    }
    return last_seq;
  }

  /**
   * Call every few seconds. Replaces a watch that was behind at the last call and has not moved since, and reads
   * everything again if NATS has gone back in time.
   */
  async check(): Promise<void> {
    if (this.#watch?.stop && this.#watch.through === this.#stalledAt) this.#stopWatch();
    // The last revision alone would not tell: other hubs may have written past it since a restore.
    const latest = this.#latest;
    if (latest) this.#landmarks.add(latest);
    for (const landmark of [...this.#landmarks]) {
      if (!this.#landmarks.has(landmark)) continue;
      if (!await this.#stillHas(landmark)) this.#startOver();
      else if (landmark !== latest) this.#landmarks.delete(landmark);
    }
    const lastRevision = await this.sync();
    for (const key of [...this.#doubted]) this.learn(key, await this.#readIntact(key) ?? { revision: 0, writes: [] });
    this.#stalledAt = this.#watch && this.#watch.through < lastRevision ? this.#watch.through : undefined;
  }

  close(): void {
    this.#closed = true;
    this.#stopWatch();
  }

  override known(key: string): Document<T> | undefined {
    return this.#documents.get(key);
  }

  protected override learn(key: string, document: Document<T>): Document<T> {
    const known = this.#documents.get(key);
    if (known && known.revision > document.revision) {
      if (!this.#staysBehind(key, known)) return known;
      this.#startOver();
    } else if (known?.revision && !descendsFrom(document, known)) this.#startOver();
    const wasDoubted = this.#doubted.delete(key);
    if (wasDoubted || document.revision > (known?.revision ?? 0)) {
      this.#documents.set(key, document);
      if (document.revision > (this.#latest?.document.revision ?? 0)) this.#noteLatest(key, document);
      this.changed.emit(key);
    }
    return document;
  }

  async #take(key: string, revision: number, sealed: Uint8Array): Promise<void> {
    const rewinds = this.#rewinds;
    if (key !== KEYRING_KEY && revision > (this.#documents.get(key)?.revision ?? 0)) {
      const document = await this.decode(key, revision, sealed).catch((error) => {
        if (!hasCode(error, "decryption")) throw error;
        this.context.log.error("a record in NATS is damaged, and is left out", { stream: this.stream, key });
      });
      if (document) this.learn(key, document);
    }
    if (rewinds === this.#rewinds) this.#through = Math.max(this.#through, revision);
  }

  #noteLatest(key: string, document: Document<T>): void {
    const { interruptions } = this.context.nats;
    const before = this.#latest;
    if (before && before.interruptions !== interruptions && this.#landmarks.size < MAX_LANDMARKS) {
      this.#landmarks.add(before);
    }
    this.#latest = { key, document, interruptions };
  }

  /** Undefined if the record is damaged. */
  #readIntact(key: string): Promise<Document<T> | undefined> {
    return this.read(key).catch((error) => hasCode(error, "decryption") ? undefined : Promise.reject(error));
  }

  async #stillHas({ key, document }: Landmark<T>): Promise<boolean> {
    const isThere = async (): Promise<boolean> => descendsFrom(await this.#readIntact(key) ?? document, document);
    if (await isThere()) return true;
    await this.context.nats.reach(this.stream, document.revision);
    return await isThere();
  }

  /** One old answer is only a read that a write overtook. It follows one key at a time. */
  #staysBehind(key: string, known: Document<T>): boolean {
    const nowMs = this.context.clock.monotonicMs();
    const forMs = nowMs - (this.#ahead?.sinceMs ?? -Infinity);
    if (this.#ahead?.known === known) return forMs > CATCH_UP_MS;
    if (forMs > 2 * CATCH_UP_MS || this.#ahead?.key === key) this.#ahead = { key, known, sinceMs: nowMs };
    return false;
  }

  /** NATS has gone back in time. The values stay until they are read again, so that no peer seems revoked meanwhile. */
  #startOver(): void {
    this.context.log.error("NATS has lost writes that it acknowledged; reading it again", { stream: this.stream });
    for (const [key, document] of this.#documents) {
      this.#documents.set(key, { ...document, revision: 0 });
      this.#doubted.add(key);
    }
    this.#stopWatch();
    this.#through = 0;
    this.#latest = undefined;
    this.#landmarks.clear();
    this.#rewinds++;
    this.rewound.emit();
  }

  #startWatch(): void {
    if (this.#closed) return;
    const watch: Watch = { through: this.#through, ended: false };
    this.#watch = watch;
    const follow = async (): Promise<void> => {
      const { client, connection } = await this.context.nats.session();
      watch.connection = connection;
      const bucket = await new Kvm(client).open(`${this.context.name}-${this.name}`);
      const entries = await bucket.watch({ resumeFromRevision: watch.through + 1 });
      watch.stop = () => entries.stop();
      if (watch.ended) return entries.stop();
      for await (const { key, revision, value } of entries) {
        if (watch.ended) return;
        await this.#take(key, revision, value);
        watch.through = revision;
      }
    };
    // The next `sync` starts another, and reports the trouble if it lasts.
    void follow().catch(() => watch.stop?.()).then(() => {
      watch.ended = true;
    });
  }

  #stopWatch(): void {
    if (!this.#watch) return;
    this.#watch.ended = true;
    this.#watch.stop?.();
  }
}
