import { messageOf } from "../../base/errors.ts";
import type { ClaimedMessage } from "../../messages/inbox/inbox.ts";
import { expectsReply } from "../../messages/requests/request.ts";
import type { IntegrationSetup, Sink, SinkMessage, SinkOutcome, SinkResult } from "../contract.ts";
import { Slots } from "../slots.ts";

const STOPPING: SinkOutcome = { kind: "later", problem: "The integration is stopping." };

/** Calls a sink on behalf of its lanes, no more of them at once than the setting `concurrency` allows. */
export class SinkCaller {
  readonly #slots: Slots;
  readonly #cutOff = new AbortController();

  constructor(
    private readonly sink: Sink,
    private readonly setup: IntegrationSetup,
    private readonly stop: AbortSignal,
  ) {
    this.#slots = new Slots(setup.values.number("concurrency"));
  }

  /** The most messages in one delivery. */
  get maxMessages(): number {
    return this.sink.batch?.maxMessages ?? 1;
  }

  /** How many messages from the start of the queue go in one delivery: at least one, and at most `limit`. A request goes alone. */
  countThatFit(queue: readonly ClaimedMessage[], limit: number): number {
    let bytesLeft = this.sink.batch?.maxBytes ?? 0;
    let count = 0;
    while (
      count < Math.min(limit, queue.length) && queue[count]!.size <= bytesLeft && !expectsReply(queue[count]!.heading)
    ) {
      bytesLeft -= queue[count]!.size;
      count++;
    }
    return Math.max(1, count);
  }

  /**
   * Makes one delivery. A request is `overdue` once its sender has stopped waiting. It never throws, and neither does a
   * provisional result's outcome.
   */
  deliver(claimed: readonly ClaimedMessage[], claimedMs: number): Promise<SinkResult | "overdue"> {
    return this.#slots.run(async (): Promise<SinkResult | "overdue"> => {
      if (this.stop.aborted) return STOPPING;
      const heldMs = this.setup.host.clock.monotonicMs() - claimedMs;
      const messages = claimed.map((message) => this.#readable(message, heldMs));
      const { heading, expiresInMs = Infinity } = messages[0]!;
      if (expectsReply(heading) && expiresInMs <= 0) return "overdue";
      if (expectsReply(heading) && this.sink.awaitsReplies) return await this.#callWithin(expiresInMs, messages);
      return await this.#call(messages, this.#cutOff.signal);
    }).catch(outage);
  }

  /** False if the sink finds that its far side answers nothing at all. */
  async isAnswering(): Promise<boolean> {
    return await this.#slots.run(async () => await this.sink.isAnswering?.(this.#cutOff.signal) ?? true);
  }

  /** Aborts the deliveries that are under way. */
  cutOff(): void {
    this.#cutOff.abort();
  }

  async #call(messages: readonly SinkMessage[], signal: AbortSignal): Promise<SinkResult> {
    const { sink } = this;
    const result = await (sink.batch ? sink.batch.deliver(messages, signal) : sink.deliver(messages[0]!, signal));
    return result.kind === "provisional" ? { ...result, outcome: result.outcome.catch(outage) } : result;
  }

  /** To wait longer for a reply that nobody wants would let the requests behind it time out too. */
  async #callWithin(leftMs: number, request: readonly SinkMessage[]): Promise<SinkResult | "overdue"> {
    const timeout = new AbortController();
    const cancel = this.setup.host.clock.after(leftMs, () => timeout.abort());
    const result = await this.#call(request, AbortSignal.any([this.#cutOff.signal, timeout.signal])).catch(outage);
    cancel();
    if (!timeout.signal.aborted || result.kind === "taken" || result.kind === "provisional") return result;
    this.setup.leaveOut("request_timed_out");
    return "overdue";
  }

  #readable(message: ClaimedMessage, heldMs: number): SinkMessage {
    const { inbox } = this.setup.host;
    return {
      ...message,
      expiresInMs: message.expiresInMs && message.expiresInMs - heldMs,
      async *chunks(): AsyncGenerator<Uint8Array> {
        yield* message.payload ? [message.payload] : (await inbox.payload(message.receipt)).chunks;
      },
    };
  }
}

function outage(error: unknown): SinkOutcome {
  return { kind: "later", problem: messageOf(error) };
}
