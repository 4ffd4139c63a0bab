import type { Clock } from "./clock.ts";

const WINDOW_MS = 60_000;
const MAX_KEYS = 10_000;

/** Counts failures by key, such as a client's address, in windows of one minute. */
export class Throttle {
  readonly #failures = new Map<string, number>();
  #windowEndsMs = 0;

  constructor(private readonly clock: Clock, private readonly perMinute: number) {}

  /** Counts a failure. Returns this key's failures in the current window, this one included. */
  fail(key: string): number {
    const count = this.#count(key) + 1;
    this.#failures.set(this.#slot(key), count);
    return count;
  }

  /** Whether the key has used up its failures for this window. */
  isBlocked(key: string): boolean {
    return this.#count(key) >= this.perMinute;
  }

  /** The time until the window ends, for `Retry-After`. */
  get secondsLeft(): number {
    return Math.max(1, Math.ceil((this.#windowEndsMs - this.clock.monotonicMs()) / 1000));
  }

  #count(key: string): number {
    if (this.clock.monotonicMs() >= this.#windowEndsMs) {
      this.#failures.clear();
      this.#windowEndsMs = this.clock.monotonicMs() + WINDOW_MS;
    }
    return this.#failures.get(this.#slot(key)) ?? 0;
  }

  // Once the table is full, new keys share one count.
  #slot(key: string): string {
    return this.#failures.size < MAX_KEYS || this.#failures.has(key) ? key : "";
  }
}
