import { Kvm } from "@nats-io/kv";
import { sleep } from "../../../base/time/clock.ts";
import { hasCode } from "../../../base/errors.ts";
import { Listeners } from "../../../base/listeners.ts";
import { Bucket, type Document } from "./bucket.ts";
import { KEYRING_KEY } from "./keyring.ts";
import { CATCH_UP_MS } from "../connection/nats.ts";

const WAIT_FOR_WATCH_MS = 100;

interface Watch {
  /** The last revision that it delivered. */
  through: number;
  ended: boolean;
  connection?: { isClosed(): boolean };
  stop?(): void;
}

/** A bucket that is watched into memory. */
export class Mirror<T> extends Bucket<T> {
  /** Emits the key that changed. */
  readonly changed: Listeners<[string]> = new Listeners();
  readonly #documents = new Map<string, Document<T>>();
  /** Every revision up to this one is in. */
  #through = 0;
  /** The highest revision that it has seen, its own writes included. */
  #latest = 0;
  #watch: Watch | undefined;
  #stalledAt: number | undefined;
  /** Since when the leader has shown an older revision of a key than this has. */
  #ahead: { key: string; known: Document<T>; sinceMs: number } | undefined;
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
      if (next) await this.#take(next.subject.slice(this.prefix.length), next.seq, next.data);
      else this.#through = Math.max(this.#through, last_seq);
    }
    return last_seq;
  }

  /** Call every few seconds. Replaces a watch that was behind at the last call and has not moved since. */
  async check(): Promise<void> {
    if (this.#watch?.stop && this.#watch.through === this.#stalledAt) this.#stopWatch();
    const through = this.#latest;
    const lastRevision = await this.sync();
    if (lastRevision < through) {
      await this.context.nats.reach(this.stream, through);
      if (await this.sync() < through) this.#startOver();
    }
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
      return this.learn(key, document);
    }
    if (document.revision > (known?.revision ?? 0)) {
      this.#documents.set(key, document);
      this.#latest = Math.max(this.#latest, document.revision);
      this.changed.emit(key);
    }
    return document;
  }

  async #take(key: string, revision: number, sealed: Uint8Array): Promise<void> {
    if (key !== KEYRING_KEY && revision > (this.#documents.get(key)?.revision ?? 0)) {
      const document = await this.decode(key, revision, sealed).catch((error) => {
        if (!hasCode(error, "decryption")) throw error;
        this.context.log.error("a record in NATS is damaged, and is left out", { stream: this.stream, key });
      });
      if (document) this.learn(key, document);
    }
    this.#through = Math.max(this.#through, revision);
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
    for (const [key, document] of this.#documents) this.#documents.set(key, { ...document, revision: 0 });
    this.#stopWatch();
    this.#through = 0;
    this.#latest = 0;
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
