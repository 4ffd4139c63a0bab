import assert from "node:assert/strict";
import type { ApiClient } from "./api_client.ts";
import { until } from "./wait.ts";

const PAUSE_MS = 150;

/** A program that keeps sending through a node's restarts, and one that keeps consuming at the other end. */
export class SteadyTraffic implements AsyncDisposable {
  readonly #accepted: { message_id: string; sequence: number; text: string }[] = [];
  readonly #received: { message_id: string; text: string }[] = [];
  readonly #acked = new Set<string>();
  readonly #loops: Promise<unknown>[];
  #isSending = true;
  #isOver = false;

  constructor(
    from: ApiClient,
    to: ApiClient,
    private readonly channel: string,
    query: Record<string, string> = {},
    { batch = 1, leaseMs = 5000 } = {},
  ) {
    const sendOne = async (text: string) => {
      const path = `/v1/messages?${new URLSearchParams({ type: "test", channel, ...query })}`;
      const { status, json } = await from.call("POST", path, text, { "idempotency-key": text });
      // 200 says that an earlier try was stored, whose answer was lost.
      if (status !== 200) assert.equal(status, 202, JSON.stringify(json));
      return json;
    };
    const send = async () => {
      // A send that got no answer is repeated under its key, so it is stored once.
      const texts = Array.from({ length: batch }, (_, index) => `${channel} ${this.#accepted.length + index}`);
      const receipts = batch === 1
        ? [await sendOne(texts[0]!)]
        : await from.sendBatch(texts.map((text) => ({ payload: text, channel, ...query, idempotency_key: text })));
      this.#accepted.push(...texts.map((text, index) => ({ ...receipts[index], text })));
    };
    const consume = async () => {
      const messages = await to.claim({ channel, max: 500, wait_ms: 200, lease_ms: leaseMs });
      if (messages.length === 0) return;
      const known = new Set(this.#received.map(({ message_id }) => message_id));
      // Only a message whose ack got no answer may come again.
      this.#received.push(...messages.filter(({ message_id: id }) => this.#acked.has(id) || !known.has(id)));
      // An ack that comes after its lease settles nothing.
      if ((await to.settle("ack", messages)).settled < messages.length) return;
      for (const { message_id } of messages) this.#acked.add(message_id);
    };
    this.#loops = [this.#repeat(send, () => this.#isSending), this.#repeat(consume, () => true)];
  }

  /** Waits until some more messages have been accepted. */
  async untilAccepted(more = 3) {
    const count = this.#accepted.length + more;
    await until(`${this.channel} has ${count} messages`, () => this.#accepted.length >= count, 60_000);
  }

  /** Waits until some more messages have been consumed. */
  async untilConsumed(more = 3) {
    const count = this.#acked.size + more;
    await until(`${count} of ${this.channel} are consumed`, () => this.#acked.size >= count, 60_000);
  }

  /** Waits until a message that is accepted from now on has reached the consumer. */
  async untilCaughtUp() {
    await this.untilAccepted();
    const count = this.#accepted.length;
    await until(`${count} of ${this.channel} have arrived`, () => this.#received.length >= count, 60_000);
  }

  /** Stops sending, and checks that all that was accepted arrived once and in order, under sequences that only rise. */
  async reconcile() {
    await this.untilAccepted();
    this.#isSending = false;
    await this.#loops[0];
    const accepted = this.#accepted.map(({ message_id, text }) => [message_id, text]);
    await until("all has arrived", () => this.#received.length >= accepted.length, 60_000).catch(() => {});
    assert.deepEqual(
      this.#received.map(({ message_id, text }) => [message_id, text]),
      accepted,
    );
    const sequences = this.#accepted.map(({ sequence }) => sequence);
    assert.deepEqual(sequences, [...new Set(sequences)].sort((a, b) => a - b));
  }

  async [Symbol.asyncDispose]() {
    this.#isOver = true;
    await Promise.all(this.#loops);
  }

  async #repeat(step: () => Promise<void>, goesOn: () => boolean) {
    while (!this.#isOver && goesOn()) {
      // A node that is down gives a network error or a 503. Any other refusal is a failure.
      await step().catch((error) => assert(!/^4\d\d$/.test(error.actual), error));
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    }
  }
}
