import { Listeners } from "../../base/listeners.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import { sql } from "../../store/sql.ts";

const selectGrown = sql("SELECT peer, last_sequence FROM outbox_lanes WHERE last_sequence > ?", ["int"], {
  peer: "text",
  last_sequence: "int",
});

/** Wakes only the peers that have new messages: a hub with thousands of agents cannot ask them all to look. */
export class PeerWakeups {
  readonly #byPeer = new Map<string, Listeners>();
  #seenSequence = 0;

  constructor(private readonly db: Database) {
    db.watcher.listen("outbox", () => this.#wakeGrown());
    db.watcher.listen("replays", () => this.#byPeer.forEach((listeners) => listeners.emit()));
    db.membership?.onUpOrDown(() => this.#seenSequence = 0);
  }

  /** Calls the listener when there may be more for this peer. */
  watch(peer: string, listener: () => void): Cancel {
    const listeners = this.#byPeer.get(peer) ?? new Listeners();
    this.#byPeer.set(peer, listeners);
    const cancel = listeners.add(listener);
    return () => {
      cancel();
      if (this.#byPeer.get(peer)?.size === 0) this.#byPeer.delete(peer);
    };
  }

  /** True while a tunnel waits for this peer's messages. */
  isWatched(peer: string): boolean {
    return this.#byPeer.has(peer);
  }

  #wakeGrown(): void {
    // An agent has one peer, and need not ask whose messages they are.
    if (this.#byPeer.size <= 1) return this.#byPeer.forEach((listeners) => listeners.emit());
    for (const { peer, last_sequence } of this.db.reader.all(selectGrown, this.#seenSequence)) {
      this.#seenSequence = Math.max(this.#seenSequence, last_sequence);
      this.#byPeer.get(peer)?.emit();
    }
  }
}
