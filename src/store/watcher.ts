import { messageOf } from "../base/errors.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Log } from "../base/log.ts";
import { type Cancel, type Clock, every } from "../base/time/clock.ts";
import type { Connection } from "./connection.ts";
import { sql, type Transaction } from "./sql.ts";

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
  | "own";

const RETRY_MS = 250;
// Less than it takes a command to report its commit and anyone to act on that.
const FRESH_MS = 0.25;

// The rows from `~` on are programs' topics, which are read only when `notices` has moved.
const selectTopics = sql("SELECT name, version FROM topics WHERE name < '~'", [], { name: "text", version: "int" });

// These change with nearly every commit, and a row in `topics` would cost each commit one more page. Adding up the
// lanes is left for the commits of other processes, since this one announces its own.
const selectBusyTopics = sql(
  `SELECT 'outbox' AS name, total(last_sequence) AS version FROM outbox_lanes
   UNION ALL SELECT 'inbox', total(changes) FROM inbox_lanes`,
  [],
  { name: "text", version: "int" },
);

interface Subscription {
  readonly topic: Topic;
  readonly listener: () => void;
  cancelRetry?: Cancel;
  failure?: string;
}

/** Notify/listen: sees any connection's commit through `data_version`, and wakes the topics that it bumped. */
export class Watcher {
  readonly #subscriptions = new Set<Subscription>();
  readonly #versions = new Map<string, number>();
  readonly #stops: Cancel[] = [];
  readonly #announced = new Set<Topic>();
  #dataVersion = NaN;
  #othersVersion = NaN;
  #checkedMs = -Infinity;
  #failure: string | undefined;
  #closed = false;

  /**
   * `data_version` does not move for a connection's own commits. So the watcher needs a connection of its own, and the
   * `writing` one tells it whether a commit was another process's.
   */
  constructor(
    private readonly connection: Connection,
    private readonly writing: Connection,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.check();
  }

  /** Calls the listener after each change. One that throws is logged, and called again until it succeeds. */
  listen(topic: Topic, listener: () => void): Cancel {
    const subscription: Subscription = { topic, listener };
    this.#subscriptions.add(subscription);
    return () => {
      subscription.cancelRetry?.();
      this.#subscriptions.delete(subscription);
    };
  }

  /** Wakes one of the topics that have no trigger, once this transaction has raised its version by `growth`. */
  announce(tx: Transaction, topic: "outbox" | "inbox", growth = 1): void {
    tx.afterCommit(() => {
      this.#announced.add(topic);
      this.#versions.set(topic, (this.#versions.get(topic) ?? 0) + growth);
    });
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
    if (this.clock.monotonicMs() - this.#checkedMs >= FRESH_MS) this.check();
  }

  /** Looks for commits now, and wakes their topics. */
  check(): void {
    if (this.#closed) return;
    this.#checkedMs = this.clock.monotonicMs();
    const moved = new Set<string>();
    try {
      const dataVersion = this.connection.pragma("data_version");
      if (dataVersion === this.#dataVersion) return;
      const othersVersion = this.writing.pragma("data_version");
      const busy = othersVersion === this.#othersVersion ? [] : this.connection.all(selectBusyTopics);
      for (const { name, version } of [...this.connection.all(selectTopics), ...busy]) {
        if (this.#versions.get(name) !== version) moved.add(name);
        this.#versions.set(name, version);
      }
      for (const topic of this.#announced) moved.add(topic);
      this.#announced.clear();
      this.#othersVersion = othersVersion;
      this.#dataVersion = dataVersion;
      this.#failure = undefined;
    } catch (failure) {
      const error = messageOf(failure);
      if (error !== this.#failure) this.log.warn("could not look for changes; will try again", { error });
      this.#failure = error;
      return;
    }
    if (moved.size === 0) return;
    for (const subscription of [...this.#subscriptions]) if (moved.has(subscription.topic)) this.#wake(subscription);
  }

  /** The slow path, for writers that ring no bell (the `sqlite3` shell) and file systems without events. */
  poll(intervalMs: number): void {
    this.#stops.push(every(this.clock, intervalMs, () => this.check()));
  }

  /** The fast path: commands touch this file after their commit. An event on the WAL would come too early. */
  watchBell(path: string): void {
    const follow = async (): Promise<void> => {
      Deno.writeFileSync(path, new Uint8Array(0), { append: true, mode: 0o600 });
      shareOwner(path);
      const events = Deno.watchFs(path);
      this.#stops.push(() => events.close());
      for await (const _event of events) this.check();
    };
    follow().catch((error) => this.log.warn("no file events here; polling for changes", { error: messageOf(error) }));
  }

  close(): void {
    this.#closed = true;
    for (const stop of this.#stops.splice(0)) stop();
    for (const subscription of this.#subscriptions) subscription.cancelRetry?.();
    this.connection.close();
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

/** Tells the running node that a command has committed. */
export function ringBell(path: string): void {
  try {
    const now = new Date();
    Deno.utimeSync(path, now, now);
  } catch {
    // No node has run here yet, or it will see the change at its next poll.
  }
}
