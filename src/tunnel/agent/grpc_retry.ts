import { backoffMs } from "../../base/time/backoff.ts";
import { type Clock, type Random, sleep } from "../../base/time/clock.ts";

// Soon at first, in case a passing fault caused the fallback. Seldom later, since a try costs a metered link a handshake.
const RETRY = { firstMs: 10_000, maxMs: 6 * 3_600_000 };
const IDLE_CHECK_MS = 1000;

/** What a `GrpcRetry` asks of the agent, about one stream over WebSocket. */
export interface RetryTarget {
  /** Tries gRPC on a connection of its own. */
  passes(): Promise<boolean>;
  /** Called once it has passed. */
  onPassed(): void;
  /** Whether leaving the stream now would hold no message up. */
  isIdle(): Promise<boolean>;
}

/** Tries gRPC now and then beside a WebSocket that works. Its backoff goes on from one stream to the next. */
export class GrpcRetry {
  #failures = 0;
  #dueMs: number | undefined;

  constructor(private readonly clock: Clock, private readonly random: Random) {}

  /** Starts the backoff afresh, since gRPC has carried a tunnel. */
  reset(): void {
    this.#failures = 0;
    this.#dueMs = undefined;
  }

  /** Resolves with true when it is time to change to gRPC, and with false once `signal` says that the stream has ended. */
  async untilBetter(target: RetryTarget, signal: AbortSignal): Promise<boolean> {
    const { clock, random } = this;
    do {
      this.#dueMs ??= clock.monotonicMs() + backoffMs(this.#failures + 1, RETRY, random);
      await sleep(clock, Math.max(0, this.#dueMs - clock.monotonicMs()), signal);
      if (signal.aborted) return false;
      this.#dueMs = undefined;
      // Even a probe that passes counts, or one that passes where a tunnel does not would disturb the link for ever.
      this.#failures++;
    } while (!await target.passes().catch(() => false));
    target.onPassed();
    while (!signal.aborted && !await target.isIdle().catch(() => false)) await sleep(clock, IDLE_CHECK_MS, signal);
    return !signal.aborted;
  }
}
