import { hasCode } from "../../base/errors.ts";
import { type Cancel, every } from "../../base/time/clock.ts";
import type { AckNote, ClaimedMessage } from "../../messages/inbox/inbox.ts";
import type { NewReply } from "../../messages/requests/reply.ts";
import type { IntegrationSetup, SinkOutcome } from "../contract.ts";

type TakenOutcome = Extract<SinkOutcome, { kind: "taken" }>;

/** How long a sink's claim holds its messages, unless it is extended. */
export const LEASE_MS = 30_000;

/** The messages that a claim has leased from one lane, and the ways in which they leave it. */
export class LaneLease implements Disposable {
  /** In the lane's order. */
  readonly #unsettled: Set<ClaimedMessage>;
  readonly #stopExtending: Cancel;
  readonly #staleAtMs: number;
  #stale = false;

  constructor(private readonly setup: IntegrationSetup, messages: readonly ClaimedMessage[]) {
    const { inbox, clock } = setup.host;
    this.#unsettled = new Set(messages);
    // By the clock and not by a timer, which in a process that was frozen may fire after the next delivery.
    this.#staleAtMs = clock.monotonicMs() + LEASE_MS / 3;
    this.#stopExtending = every(clock, LEASE_MS / 3, () => {
      inbox.extend(receiptsOf([...this.#unsettled]), LEASE_MS).catch(() => {});
    });
  }

  /** True once the lane should be claimed afresh, so that what was purged or has expired meanwhile is not delivered. */
  get isStale(): boolean {
    return this.#stale || this.setup.host.clock.monotonicMs() >= this.#staleAtMs;
  }

  /** Removes messages from the inbox. Returns how many it still held. A reply comes with one request alone. */
  async ack(messages: readonly ClaimedMessage[], { answer, reply }: TakenOutcome): Promise<number> {
    const { name: sink, host: { inbox } } = this.setup;
    const note = { sink, answer };
    const count = reply
      ? Number(await this.#reply(messages[0]!, reply, note))
      : await inbox.ack(receiptsOf(messages), undefined, note);
    this.#settled(messages, count);
    return count;
  }

  async deadLetter(message: ClaimedMessage, reason: string): Promise<void> {
    const { name, host: { inbox, log } } = this.setup;
    const { id, from, channel, receipt } = message;
    log.warn("a sink refused a message", { integration: name, message_id: id, peer: from, channel });
    this.#settled([message], await inbox.nack([receipt], { deadLetter: true, reason, sink: name }));
  }

  /** Returns the rest to the inbox, using up no attempt. The lane can be claimed again after `waitMs`. */
  async giveBack(waitMs: number, reason?: string): Promise<void> {
    const { name: sink, host: { inbox } } = this.setup;
    const receipts = receiptsOf([...this.#unsettled]);
    // Only the first one waits, so that the lane moves at once if that one is purged.
    const waiting = receipts.splice(0, waitMs > 0 ? 1 : 0);
    await Promise.all([
      waiting.length > 0 && inbox.nack(waiting, { retryAfterMs: waitMs, reason, sink }),
      receipts.length > 0 && inbox.nack(receipts, { retryAfterMs: 0 }),
    ]);
  }

  [Symbol.dispose](): void {
    this.#stopExtending();
  }

  /** The far side has acted, so a reply that cannot be stored must not have the request delivered again. */
  #reply({ receipt }: ClaimedMessage, reply: NewReply, note: AckNote): Promise<boolean> {
    const { requests } = this.setup.host;
    return requests.reply(receipt, reply, undefined, note).catch((error) => {
      if (!hasCode(error, "too_large", "store_full")) throw error;
      const refusal = `The far side took it, but its answer could not be stored. ${error.message}`;
      return requests.reply(receipt, { refusal }, undefined, note);
    });
  }

  #settled(messages: readonly ClaimedMessage[], stillHeld: number): void {
    for (const message of messages) this.#unsettled.delete(message);
    if (stillHeld < messages.length) this.#stale = true;
  }
}

/** The receipts by which the inbox knows claimed messages. */
export function receiptsOf(messages: readonly ClaimedMessage[]): string[] {
  return messages.map(({ receipt }) => receipt);
}
