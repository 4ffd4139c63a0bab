import { type ClaimedJson, fromClaimed } from "./encoding.ts";
import { DeadLetter } from "./errors.ts";
import { pause, type RetryingHttp } from "./transport.ts";
import type { ConsumeOptions, Handler } from "./types.ts";

const CLAIM_SIZE = 32;
const WAIT_MS = 20_000;
const MAX_DOUBLINGS = 6;
const MAX_REASON_LENGTH = 1000;

/**
 * The loop behind `Client.consume`. Handles one message at a time. A lane is one sender's messages on one channel, and
 * a failure holds up only that.
 */
export class Consumer {
  /** The receipts whose leases are being kept. */
  readonly #held = new Set<string>();
  readonly #delayedNacks = new Set<Promise<void>>();
  readonly #stop = new AbortController();
  readonly #leaseMs: number;

  constructor(
    private readonly transport: RetryingHttp,
    private readonly handler: Handler,
    private readonly options: ConsumeOptions,
  ) {
    this.#leaseMs = options.leaseMs ?? 30_000;
  }

  async run(): Promise<void> {
    const { signal } = this.options;
    if (signal?.aborted) return;
    const stop = (): void => this.#stop.abort();
    signal?.addEventListener("abort", stop);
    const ended = new AbortController();
    const extending = this.#keepLeases(ended.signal);
    try {
      while (!this.#stop.signal.aborted) await this.#handleClaim(await this.#claim());
    } finally {
      stop();
      signal?.removeEventListener("abort", stop);
      await Promise.all(this.#delayedNacks);
      ended.abort();
      await extending;
    }
  }

  async #claim(): Promise<ClaimedJson[]> {
    const { signal } = this.#stop;
    const request = { max: CLAIM_SIZE, wait_ms: WAIT_MS, lease_ms: this.#leaseMs, channel: this.options.channel };
    try {
      const { messages } = await this.transport.json<{ messages: ClaimedJson[] }>({
        path: "/v1/inbox/claim",
        body: JSON.stringify(request),
        slowMs: WAIT_MS,
        retryForMs: Infinity,
        signal,
        onRetry: this.#report,
      });
      return messages;
    } catch (error) {
      if (signal.aborted) return [];
      throw error;
    }
  }

  async #handleClaim(claim: ClaimedJson[]): Promise<void> {
    for (const { receipt } of claim) this.#held.add(receipt);
    let queue = claim;
    const takeLane = ({ from, channel }: ClaimedJson): ClaimedJson[] => {
      const lane = queue.filter((other) => other.from === from && other.channel === channel);
      queue = queue.filter((other) => !lane.includes(other));
      return lane;
    };
    while (queue.length > 0 && !this.#stop.signal.aborted) {
      const claimed = queue.shift()!;
      const failure = await this.#handle(claimed);
      if (failure && !failure.dead_letter) {
        this.#nackAfterDelay([claimed, ...takeLane(claimed)], failure.reason);
      } else if (!await this.#settle(failure ? "nack" : "ack", [claimed], failure)) {
        // The lease was lost, so another consumer may be ahead of this one on that lane.
        await this.#settle("nack", takeLane(claimed), { retry_after_ms: 0 });
      }
    }
    await this.#settle("nack", queue, { retry_after_ms: 0 });
  }

  async #handle(claimed: ClaimedJson): Promise<{ reason: string; dead_letter: boolean } | undefined> {
    const message = fromClaimed(claimed, this.transport);
    try {
      await this.handler(message);
    } catch (error) {
      this.options.onError?.(error, message);
      const reason = (error instanceof Error ? error.message : String(error)).slice(0, MAX_REASON_LENGTH);
      return { reason, dead_letter: error instanceof DeadLetter };
    }
  }

  /** A nack that counts the attempt frees the lane at once, so the pause comes before it, under the lease. */
  #nackAfterDelay(lane: ClaimedJson[], reason: string): void {
    const delayMs = (this.options.retryDelayMs ?? 1000) * 2 ** Math.min(lane[0]!.attempt - 1, MAX_DOUBLINGS);
    const delayed = pause(delayMs, this.#stop.signal)
      .then(async () => {
        await this.#settle("nack", lane, { reason });
      })
      .catch(this.#report)
      .finally(() => this.#delayedNacks.delete(delayed));
    this.#delayedNacks.add(delayed);
  }

  /** Acks or nacks the messages, and says whether every receipt was still good. */
  async #settle(verb: "ack" | "nack", messages: readonly ClaimedJson[], fields?: object): Promise<boolean> {
    if (messages.length === 0) return true;
    const receipts = messages.map(({ receipt }) => receipt);
    try {
      const { stale } = await this.transport.json<{ stale: number }>({
        path: `/v1/inbox/${verb}`,
        body: JSON.stringify({ receipts, ...fields }),
        retryForMs: Infinity,
        lastTry: this.#stop.signal,
        onRetry: this.#report,
      });
      return stale === 0;
    } catch (error) {
      if (!this.#stop.signal.aborted) throw error;
      // The node is away, and hands these out again when it is back.
      this.#report(error);
      return false;
    } finally {
      for (const receipt of receipts) this.#held.delete(receipt);
    }
  }

  async #keepLeases(signal: AbortSignal): Promise<void> {
    for (await pause(this.#leaseMs / 3, signal); !signal.aborted; await pause(this.#leaseMs / 3, signal)) {
      if (this.#held.size === 0) continue;
      const body = JSON.stringify({ receipts: [...this.#held], lease_ms: this.#leaseMs });
      await this.transport.json({ path: "/v1/inbox/extend", body, retryForMs: 0, signal })
        .catch((error) => signal.aborted || this.#report(error));
    }
  }

  readonly #report = (error: unknown): void => this.options.onError?.(error);
}
