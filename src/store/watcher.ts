import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { type Cancel, type Clock, every } from "../base/time/clock.ts";
import { type RowOf, sql, type Transaction } from "./sql.ts";

/** What can be listened to. `settings` covers the node's own key-value namespaces, and `notices` programs' topics. `own` is an arrival on an own channel. */
export type Topic =
  | "outbox"
  | "replays"
  | "inbox"
  | "peers"
  | "credentials"
  | "channels"
  | "settings"
  | "notices"
  | "features"
  | "rollouts"
  | "marks"
  | "own";

/** The topics that move with nearly every commit, and so have no trigger. */
export type BusyTopic = "outbox" | "inbox";

/** Where a busy topic has moved. */
export interface LaneChange {
  readonly lane: number;
  /** For the outbox: the lane's peer, and by how much its last sequence has risen. */
  readonly peer?: string;
  readonly growth?: number;
}

const RETRY_MS = 250;

/** The topics' versions. The rows from `~` on are programs' topics, which are read only when `notices` has moved. */
export const selectTopics = sql("SELECT name, version FROM topics WHERE name < '~'", [], {
  name: "text",
  version: "int",
});

const raiseOwn = sql("UPDATE topics SET version = version + 1 WHERE name = 'own'", []);

interface Subscription {
  readonly topic: Topic;
  readonly listener: () => void;
  cancelRetry?: Cancel;
  failure?: string;
}

/** Notify/listen: wakes the topics that a commit has bumped, whichever process made it. */
export abstract class Watcher {
  /** How old a look may be for `catchUp`. */
  protected abstract readonly freshMs: number;
  protected readonly versions = new Map<string, number>();
  protected readonly stops: Cancel[] = [];
  readonly #subscriptions = new Set<Subscription>();
  #checkedMs = -Infinity;
  #failure: string | undefined;
  #closed = false;

  constructor(protected readonly clock: Clock, protected readonly log: Log) {}

  /**
   * Calls the listener after each change. One that throws is logged, and called again until it succeeds. A listener to
   * the inbox may name the only channels that it has to hear of.
   */
  listen(topic: Topic, listener: () => void, _channels?: readonly string[]): Cancel {
    const subscription: Subscription = { topic, listener };
    this.#subscriptions.add(subscription);
    return () => {
      subscription.cancelRetry?.();
      this.#subscriptions.delete(subscription);
    };
  }

  /** Wakes a busy topic, once this transaction has committed its change to a lane. */
  abstract announce(tx: Transaction, topic: BusyTopic, change: LaneChange): void;

  /** Wakes the handlers of own channels, once this transaction has committed an arrival on one. */
  announceOwn(tx: Transaction): void {
    tx.queue(raiseOwn);
  }

  /** A value that is loaded on first use, and loaded whole again whenever its topic moves. */
  cache<T>(topic: Topic, load: () => T, onReload?: () => void): () => T {
    let loaded: { value: T } | undefined;
    this.listen(topic, () => {
      if (loaded) loaded = { value: load() };
      onReload?.();
    });
    return () => (loaded ??= { value: load() }).value;
  }

  /** Like `check`, but a burst of calls shares one look at the database. */
  catchUp(): void {
    if (this.clock.monotonicMs() - this.#checkedMs >= this.freshMs) this.check();
  }

  /** Looks for commits now, and wakes their topics. */
  check(): void {
    if (this.#closed) return;
    this.#checkedMs = this.clock.monotonicMs();
    let moved: ReadonlySet<string> | undefined;
    try {
      moved = this.look();
      this.#failure = undefined;
    } catch (failure) {
      const error = messageOf(failure);
      if (error !== this.#failure) this.log.warn("could not look for changes; will try again", { error });
      this.#failure = error;
      return;
    }
    if (!moved?.size) return;
    for (const subscription of [...this.#subscriptions]) if (moved.has(subscription.topic)) this.#wake(subscription);
  }

  /** The slow path, for writers that ring no bell (the `sqlite3` shell) and file systems without events. */
  poll(intervalMs: number): void {
    this.stops.push(every(this.clock, intervalMs, () => this.check()));
  }

  close(): void {
    this.#closed = true;
    for (const stop of this.stops.splice(0)) stop();
    for (const subscription of this.#subscriptions) subscription.cancelRetry?.();
  }

  /** The topics that have moved since the last call. */
  protected abstract look(): ReadonlySet<string> | undefined;

  /** Takes note of these versions, and returns the topics whose version is new. */
  protected movedAmong(topics: readonly RowOf<typeof selectTopics>[]): Set<string> {
    const moved = new Set<string>();
    for (const { name, version } of topics) {
      if (this.versions.get(name) !== version) moved.add(name);
      this.versions.set(name, version);
    }
    return moved;
  }

  #wake(subscription: Subscription): void {
    subscription.cancelRetry?.();
    try {
      subscription.listener();
      subscription.failure = undefined;
    } catch (error) {
      if (subscription.failure !== messageOf(error)) {
        this.log.error("a reload failed; will try again", { topic: subscription.topic, error: messageOf(error) });
      }
      subscription.failure = messageOf(error);
      subscription.cancelRetry = this.clock.after(RETRY_MS, () => this.#wake(subscription));
    }
  }
}
