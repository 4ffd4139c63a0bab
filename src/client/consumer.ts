import { type CheckedMessage, readConsumeOptions, readReply } from "./arguments.ts";
import { DeadLetter } from "./errors.ts";
import { pause } from "./transport.ts";
import type { ConsumeOptions, Handler, IncomingMessage } from "./types.ts";

const CLAIM_SIZE = 32;
const WAIT_MS = 20_000;
// Unordered messages that are still unhandled this long after their claim go back, for other workers.
const SHARE_AFTER_MS = 250;
const MAX_DOUBLINGS = 6;
const MAX_REASON_LENGTH = 1000;

/** A message as its claim gives it. The consumer adds the way to reply. */
export type ClaimedByConsumer = Omit<IncomingMessage, "reply">;

/** A message that a consumer holds, with the receipt that settles it. */
export interface HeldByConsumer {
  readonly receipt: string;
  /** True if no other message has to wait for it. */
  readonly isUnordered?: boolean;
  readonly message: ClaimedByConsumer;
  /** For a request: how long its sender still waited at the claim. */
  readonly replyWithinMs?: number;
}

/** Why messages are given back. With a delay, no attempt is counted. */
export interface GiveBack {
  readonly reason?: string;
  readonly deadLetter?: boolean;
  readonly retryAfterMs?: number;
}

/** How a call to the inbox learns that its consumer is stopping, and reports a failure that it outlives. */
export interface ConsumerContext {
  readonly signal: AbortSignal;
  readonly onRetry: (error: unknown) => void;
}

/** An inbox as a consumer uses it, over HTTP or in process. Claims and settlements outlive passing failures. */
export interface InboxCalls {
  claim(
    request: { max: number; waitMs: number; leaseMs: number; channel?: string; consumer?: string },
    context: ConsumerContext,
  ): Promise<HeldByConsumer[]>;
  /** Acks the messages, or with `giveBack` nacks them. Says whether every receipt was still good. */
  settle(receipts: string[], giveBack: GiveBack | undefined, context: ConsumerContext): Promise<boolean>;
  /** Answers a request and acks it. Says whether its receipt was still good. */
  reply(receipt: string, reply: Pick<CheckedMessage, "payload" | "contentType">): Promise<boolean>;
  extend(receipts: string[], leaseMs: number, signal: AbortSignal): Promise<unknown>;
}

/**
 * The loop behind `consume`. Handles one message at a time. A lane is one sender's messages on one channel, and a
 * failure holds up only that. In an unordered channel it holds up nothing.
 */
export class Consumer {
  /** The receipts whose leases are being kept. */
  readonly #held = new Set<string>();
  readonly #delayedNacks = new Set<Promise<void>>();
  readonly #stop = new AbortController();
  readonly #leaseMs: number;
  #claimSize = CLAIM_SIZE;
  readonly #options: ConsumeOptions;
  readonly #report = (error: unknown): void => this.#options.onError?.(error);
  readonly #context: ConsumerContext = { signal: this.#stop.signal, onRetry: this.#report };

  constructor(private readonly inbox: InboxCalls, private readonly handler: Handler, options: ConsumeOptions) {
    if (typeof handler !== "function") throw new TypeError("consume takes the handler first, and then its options.");
    this.#options = readConsumeOptions(options);
    this.#leaseMs = this.#options.leaseMs ?? 30_000;
  }

  /** Ends the loop, once the message in hand is settled. */
  stop(): void {
    this.#stop.abort();
  }

  async run(): Promise<void> {
    const { signal } = this.#options;
    if (signal?.aborted) return;
    const stop = (): void => this.stop();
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

  async #claim(): Promise<HeldByConsumer[]> {
    const { channel, consumer } = this.#options;
    const request = { max: this.#claimSize, waitMs: WAIT_MS, leaseMs: this.#leaseMs, channel, consumer };
    try {
      return await this.inbox.claim(request, this.#context);
    } catch (error) {
      if (this.#stop.signal.aborted) return [];
      throw error;
    }
  }

  async #handleClaim(claim: HeldByConsumer[]): Promise<void> {
    for (const { receipt } of claim) this.#held.add(receipt);
    const claimedMs = performance.now();
    let queue = [...claim];
    const takeLane = ({ isUnordered, message: { from, channel } }: HeldByConsumer): HeldByConsumer[] => {
      if (isUnordered) return [];
      const lane = queue.filter(({ message }) => message.from === from && message.channel === channel);
      queue = queue.filter((other) => !lane.includes(other));
      return lane;
    };
    this.#claimSize = Math.min(CLAIM_SIZE, 2 * this.#claimSize);
    let sharing: Promise<unknown> | undefined;
    const share = (): void => {
      const spare = queue.filter(({ isUnordered }) => isUnordered);
      queue = queue.filter(({ isUnordered }) => !isUnordered);
      this.#claimSize = Math.max(1, claim.length - spare.length);
      sharing = this.#settle(spare, { retryAfterMs: 0 }).catch(this.#report);
    };
    const timer = claim.some(({ isUnordered }) => isUnordered) ? setTimeout(share, SHARE_AFTER_MS) : undefined;
    while (queue.length > 0 && !this.#stop.signal.aborted) {
      const held = queue.shift()!;
      if (performance.now() - claimedMs >= (held.replyWithinMs ?? Infinity)) {
        // Nobody waits for it any more, and the node lets it expire.
        await this.#settle([held, ...takeLane(held)], { retryAfterMs: 0 });
        continue;
      }
      const failure = await this.#handle(held);
      // A reply has settled it.
      if (!this.#held.has(held.receipt)) continue;
      if (failure && !failure.deadLetter) {
        this.#nackAfterDelay([held, ...takeLane(held)], failure.reason);
      } else if (!await this.#settle([held], failure)) {
        // The lease was lost, so another consumer may be ahead of this one on that lane.
        await this.#settle(takeLane(held), { retryAfterMs: 0 });
      }
    }
    clearTimeout(timer);
    await Promise.all([sharing, this.#settle(queue, { retryAfterMs: 0 })]);
  }

  async #handle(
    { receipt, message: claimed }: HeldByConsumer,
  ): Promise<{ reason: string; deadLetter: boolean } | undefined> {
    const reply: IncomingMessage["reply"] = async (payload, options = {}) => {
      const isSettled = await this.inbox.reply(receipt, readReply(payload, options));
      if (isSettled) this.#held.delete(receipt);
      return isSettled;
    };
    // These two stay out of a copy of the message's fields.
    const hidden = { enumerable: false };
    const message = Object.defineProperties({ ...claimed, reply }, { reply: hidden, expectsReply: hidden });
    try {
      await this.handler(message);
    } catch (error) {
      this.#options.onError?.(error, message);
      const reason = (error instanceof Error ? error.message : String(error)).slice(0, MAX_REASON_LENGTH);
      return { reason, deadLetter: error instanceof DeadLetter };
    }
  }

  /** A nack that counts the attempt frees the lane at once, so the pause comes before it, under the lease. */
  #nackAfterDelay(lane: HeldByConsumer[], reason: string): void {
    const delayMs = (this.#options.retryDelayMs ?? 1000) * 2 ** Math.min(lane[0]!.message.attempt - 1, MAX_DOUBLINGS);
    const delayed = pause(delayMs, this.#stop.signal)
      .then(async () => {
        await this.#settle(lane, { reason });
      })
      .catch(this.#report)
      .finally(() => this.#delayedNacks.delete(delayed));
    this.#delayedNacks.add(delayed);
  }

  /** Acks or nacks the messages, and says whether every receipt was still good. */
  async #settle(messages: readonly HeldByConsumer[], giveBack?: GiveBack): Promise<boolean> {
    if (messages.length === 0) return true;
    const receipts = messages.map(({ receipt }) => receipt);
    try {
      return await this.inbox.settle(receipts, giveBack, this.#context);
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
      await this.inbox.extend([...this.#held], this.#leaseMs, signal)
        .catch((error) => signal.aborted || this.#report(error));
    }
  }
}
