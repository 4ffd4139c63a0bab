import { backoffMs } from "../../base/time/backoff.ts";
import { type Cancel, every, sleep } from "../../base/time/clock.ts";
import { messageOf } from "../../base/errors.ts";
import type { ClaimedMessage } from "../../messages/inbox/inbox.ts";
import type { IntegrationSetup, Sink, SinkMessage, SinkOutcome } from "../contract.ts";
import type { IntegrationReporter } from "./reporter.ts";
import { SinkChannels } from "./sink_channels.ts";

const MAX_LANES = 16;
const CLAIM_SIZE = 32;
const CLAIM_WAIT_MS = 60_000;
const LEASE_MS = 30_000;
const FIRST_RETRY_MS = 500;
// A delivery that is cut off will be repeated, so at a stop it gets a moment to finish.
const GRACE_MS = 3000;
// A failed lane that is not tried again this long after it was due has been purged, or has expired.
const FORGET_MS = 5000;

/** Feeds a sink from the inbox. Each lane (one sender's channel) goes in order, and by itself. */
export class SinkLoop {
  readonly #working = new Set<Promise<void>>();
  readonly #failing = new Map<string, { failures: number; cancelForget: Cancel }>();
  readonly #cutOff = new AbortController();

  constructor(
    private readonly sink: Sink,
    private readonly setup: IntegrationSetup,
    private readonly reporter: IntegrationReporter,
    private readonly signal: AbortSignal,
  ) {}

  async run(ready: () => void): Promise<void> {
    const stopped = Promise.withResolvers<void>();
    const onStop = (): void => stopped.resolve();
    this.signal.addEventListener("abort", onStop);
    const channels = new SinkChannels(this.setup);
    try {
      await this.sink.open?.();
      ready();
      while (!this.signal.aborted) {
        if (this.#working.size >= MAX_LANES) await Promise.race([...this.#working, stopped.promise]);
        else this.#dispatch(await this.#claim(channels));
      }
    } finally {
      this.signal.removeEventListener("abort", onStop);
      const cancelCutOff = this.setup.host.clock.after(GRACE_MS, () => this.#cutOff.abort());
      await Promise.all(this.#working);
      cancelCutOff();
      for (const lane of this.#failing.keys()) this.#forget(lane);
      this.sink.close?.();
    }
  }

  async #claim(from: SinkChannels): Promise<ClaimedMessage[]> {
    const { signal, setup: { host: { inbox, clock } } } = this;
    const { channels, goodForMs } = await from.current();
    const waitMs = Math.min(CLAIM_WAIT_MS, goodForMs);
    if (channels.length === 0) return await sleep(clock, waitMs, signal).then(() => []);
    const claimed = await inbox.claim({ max: CLAIM_SIZE, waitMs, leaseMs: LEASE_MS, channels, signal });
    if (claimed.length === 0) return claimed;
    // Another sink may have been given one of these channels during the wait.
    const still = (await from.current()).channels;
    const others = claimed.filter(({ channel }) => !still.includes(channel));
    if (others.length > 0) await inbox.nack(receiptsOf(others), { retryAfterMs: 0 });
    return claimed.filter(({ channel }) => still.includes(channel));
  }

  #dispatch(claimed: readonly ClaimedMessage[]): void {
    for (const [lane, queue] of Map.groupBy(claimed, ({ from, channel }) => `${from}/${channel}`)) {
      const work = this.#work(lane, queue)
        // The inbox itself failed. The leases will run out, and the lane will be claimed again.
        .catch((error) => void this.#fail(lane, messageOf(error), LEASE_MS))
        .finally(() => this.#working.delete(work));
      this.#working.add(work);
    }
  }

  async #work(lane: string, queue: ClaimedMessage[]): Promise<void> {
    const { inbox, clock } = this.setup.host;
    this.#failing.get(lane)?.cancelForget();
    let goOn = true;
    const stopExtending = every(clock, LEASE_MS / 3, () => {
      // A slow lane is claimed afresh, so that what was purged or has expired meanwhile is not delivered.
      goOn = false;
      inbox.extend(receiptsOf(queue), LEASE_MS).catch(() => {});
    });
    try {
      while (goOn && queue.length > 0 && !this.signal.aborted) {
        if (!await this.#settle(lane, queue[0]!, await this.#deliver(queue[0]!))) goOn = false;
        queue.shift();
      }
    } finally {
      stopExtending();
    }
    if (queue.length > 0) await inbox.nack(receiptsOf(queue), { retryAfterMs: 0 });
  }

  async #deliver(message: ClaimedMessage): Promise<SinkOutcome> {
    const { inbox } = this.setup.host;
    const readable: SinkMessage = {
      ...message,
      async *chunks(): AsyncGenerator<Uint8Array> {
        yield* message.payload ? [message.payload] : (await inbox.payload(message.receipt)).chunks;
      },
    };
    try {
      const result = await this.sink.deliver(readable, this.#cutOff.signal);
      return result.kind === "provisional" ? await result.outcome : result;
    } catch (error) {
      return { kind: "later", problem: messageOf(error) };
    }
  }

  /** True if the lane's next message may follow. */
  async #settle(lane: string, { receipt, id, from, channel }: ClaimedMessage, delivery: SinkOutcome): Promise<boolean> {
    const { name, host: { inbox, log } } = this.setup;
    if (delivery.kind === "later" || delivery.kind === "failed" || delivery.kind === "unanswered") {
      const askedMs = delivery.kind === "unanswered" ? 0 : delivery.retryAfterMs;
      const retryAfterMs = this.signal.aborted ? 0 : this.#fail(lane, delivery.problem, askedMs);
      await inbox.nack([receipt], { retryAfterMs });
      return false;
    }
    this.#forget(lane);
    if (delivery.kind !== "taken") {
      log.warn("a sink refused a message", { integration: name, message_id: id, peer: from, channel });
      return await inbox.nack([receipt], { deadLetter: true, reason: delivery.reason }) === 1;
    }
    if (await inbox.ack([receipt]) === 0) return false;
    this.reporter.count(1);
    await delivery.afterAck?.();
    return true;
  }

  /** Returns how long the lane is to wait. */
  #fail(lane: string, problem: string, atLeastMs = 0): number {
    const { values, host: { clock, random } } = this.setup;
    const { failures = 0, cancelForget } = this.#failing.get(lane) ?? {};
    cancelForget?.();
    const backoff = { firstMs: FIRST_RETRY_MS, maxMs: values.durationMs("retry_max") };
    const waitMs = Math.max(atLeastMs, backoffMs(failures + 1, backoff, random));
    const forgetUnlessBusy = (): void => {
      // While all the slots are taken, the lane has had no chance to be tried.
      if (this.#working.size < MAX_LANES) this.#forget(lane);
      else entry.cancelForget = clock.after(FORGET_MS, forgetUnlessBusy);
    };
    const entry = { failures: failures + 1, cancelForget: clock.after(waitMs + FORGET_MS, forgetUnlessBusy) };
    this.#failing.set(lane, entry);
    this.reporter.set(lane, problem);
    return waitMs;
  }

  #forget(lane: string): void {
    this.#failing.get(lane)?.cancelForget();
    if (this.#failing.delete(lane)) this.reporter.set(lane, undefined);
  }
}

function receiptsOf(messages: readonly ClaimedMessage[]): string[] {
  return messages.map(({ receipt }) => receipt);
}
