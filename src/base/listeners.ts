import type { Cancel } from "./time/clock.ts";

/** The subscribers to one event. */
export class Listeners<Args extends unknown[] = []> {
  readonly #listeners = new Set<(...args: Args) => void>();

  get size(): number {
    return this.#listeners.size;
  }

  add(listener: (...args: Args) => void): Cancel {
    this.#listeners.add(listener);
    return () => {
      this.#listeners.delete(listener);
    };
  }

  /** Calls those who were subscribed when it began, in the order in which they subscribed. */
  emit(...args: Args): void {
    for (const listener of [...this.#listeners]) listener(...args);
  }
}
