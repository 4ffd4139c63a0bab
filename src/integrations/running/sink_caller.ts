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
   * Makes one delivery, unless it is a request whose sender has stopped waiting. It never throws, and neither does a
   * provisional result's outcome.
   */
  deliver(claimed: readonly ClaimedMessage[], claimedMs: number): Promise<SinkResult | "overdue"> {
    const { sink } = this;
    const { signal } = this.#cutOff;
    return this.#slots.run(async (): Promise<SinkResult | "overdue"> => {
      if (this.stop.aborted) return STOPPING;
      const heldMs = this.setup.host.clock.monotonicMs() - claimedMs;
      const messages = claimed.map((message) => this.#readable(message, heldMs));
      if (expectsReply(messages[0]!.heading) && messages[0]!.expiresInMs! <= 0) return "overdue";
      const result = await (sink.batch ? sink.batch.deliver(messages, signal) : sink.deliver(messages[0]!, signal));
      return result.kind === "provisional" ? { ...result, outcome: result.outcome.catch(outage) } : result;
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
