import type { ClusterOptions } from "../options.ts";
import { type Nats, refusedWith } from "./nats.ts";
import { reserveStream } from "./streams.ts";

// JetStream's error codes.
const NO_STORAGE = 10047;
const SUBJECTS_OVERLAP = 10065;

/** The powers of two between which it searches, and how closely. */
const SEARCH = { lowest: 18, highest: 50, step: 1 / 64 };
const ASK_EVERY_MS = 60_000;

/**
 * How much of the server's `max_file_store` no stream has reserved. Replicated servers that reach that limit elect no
 * leader, so hubs must stop before it, and no request tells it. So this asks for changes to a stream that are always
 * refused: for their size if that is too large, and otherwise for their subjects.
 */
export class ServerLimit {
  #bytes: Promise<number> | undefined;
  #askedMs = -Infinity;

  constructor(private readonly nats: Nats, private readonly options: ClusterOptions) {}

  /** Infinity if the server does not answer in that way. Only the first call waits for NATS. */
  unreservedBytes(): Promise<number> {
    const nowMs = this.options.clock.monotonicMs();
    if (nowMs - this.#askedMs > ASK_EVERY_MS) {
      this.#askedMs = nowMs;
      const search = this.#search();
      this.#bytes ??= search.catch(() => Infinity);
      search.then(() => {
        this.#bytes = search;
      }, () => {});
    }
    return this.#bytes!;
  }

  async #search(): Promise<number> {
    const { name } = this.options;
    const { config } = await this.nats.info(reserveStream(name));
    const { manager } = await this.nats.session();
    const fits = async (power: number): Promise<boolean> => {
      const change = { ...config, subjects: [`${name}.messages.>`], max_bytes: Math.floor(2 ** power) };
      const refusal = await manager.streams.update(config.name, change).catch((error: unknown) => error);
      if (!refusedWith(refusal, NO_STORAGE, SUBJECTS_OVERLAP)) throw refusal;
      return refusedWith(refusal, SUBJECTS_OVERLAP);
    };
    let low = SEARCH.lowest;
    let high = SEARCH.highest;
    if (await fits(high)) return Infinity;
    while (high - low > SEARCH.step) {
      const middle = (low + high) / 2;
      if (await fits(middle)) low = middle;
      else high = middle;
    }
    return Math.floor(2 ** low);
  }
}
