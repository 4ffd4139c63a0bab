import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { collect, KIB, MIB } from "../../src/base/bytes/bytes.ts";
import { sleep } from "../../src/base/time/clock.ts";
import { hasCode } from "../../src/base/errors.ts";
import { totalOf } from "../../src/messages/mailbox.ts";
import type { NewMessage } from "../../src/messages/outbox/outbox.ts";
import type { Dice } from "./dice.ts";
import type { Machine, Run } from "./machine.ts";
import type { Tally } from "./tally.ts";

const CHANNELS = ["alarms", "orders", "readings"];
const BURST_CHANCE = 0.1;
const TTL_MS = 86_400_000;
/** Above the receivers' limit, so such a message has to become a dead letter. */
export const POISON_BYTES = 2 * KIB;

interface Accepted {
  readonly channel: string;
  readonly sequence: number;
  readonly digest: string;
  readonly poisoned: boolean;
  readonly mortal: boolean;
}

export interface TrafficShape {
  readonly maxPayloadBytes: number;
  readonly largeChance: number;
  readonly poisonChance: number;
}

/** One direction's producer and consumer, and the record by which the promises are checked. */
export class Traffic {
  consumerPaused = false;
  readonly #accepted = new Map<string, Accepted>();
  readonly #consumed = new Set<string>();
  readonly #lastSequence = new Map<string, number>();
  readonly #failures: unknown[] = [];

  constructor(
    private readonly from: Machine,
    private readonly to: Machine,
    private readonly peer: string,
    private readonly shape: TrafficShape,
    private readonly dice: Dice,
    private readonly tally: Tally,
  ) {}

  produce(): void {
    const { run } = this.from;
    const messages = this.dice.chance(BURST_CHANCE)
      ? this.#burst()
      : Array.from({ length: this.dice.pick([1, 1, 2, 8]) }, () => this.#compose());
    this.#watch(run, async () => {
      const receipts = await run.stores.outbox.send("simulation", messages).catch((error) => {
        if (!hasCode(error, "store_full")) throw error;
        this.tally.count("sender full");
        return [];
      });
      if (!run.alive) return;
      receipts.forEach(({ id, sequence }, index) => {
        const { channel, payload, heading, ttlMs } = messages[index]!;
        const fate = { poisoned: "poison" in heading.metadata, mortal: ttlMs !== undefined };
        this.#accepted.set(id, { channel, sequence, digest: digestOf(payload), ...fate });
      });
    });
  }

  /** For the receiver's current run. */
  startConsumer(): void {
    const { run, clock } = this.to;
    const stop = run.cleanUp.adopt(new AbortController(), (stop) => stop.abort());
    this.#watch(run, async () => {
      while (run.alive) {
        if (this.consumerPaused) await sleep(clock, 500, stop.signal);
        else await this.#consume(run, stop.signal);
      }
    });
  }

  /** Promise 2 at every step, and promise 5: nothing that waits has used an attempt. */
  async checkWaiting(): Promise<void> {
    if (this.#failures.length > 0) throw this.#failures[0];
    const { messages } = await this.from.run.stores.outbox.list({ status: "retryable" }, 100);
    for (const { id, attempts } of messages) {
      assert.equal(attempts, 0, `Promise 5: an outage used up attempts of ${id}.`);
    }
  }

  async isDrained(): Promise<boolean> {
    const [outgoing, incoming] = [await this.from.run.stores.outbox.lanes(), await this.to.run.stores.inbox.lanes()];
    const waiting = (["pending", "in_flight", "retryable"] as const).map((status) => totalOf(outgoing, status));
    return [...waiting, totalOf(incoming, "ready"), totalOf(incoming, "leased")].every((count) => count === 0);
  }

  /** Once all is drained. A time to live can have run out only if that much time has really passed. */
  async checkEnd(elapsedMs: number): Promise<void> {
    const { outbox } = this.from.run.stores;
    for (const [id, { poisoned, mortal }] of this.#accepted) {
      if (this.#consumed.has(id)) continue;
      const fates = [await outbox.find(id), await this.to.run.stores.inbox.find(id)];
      const dead = fates.find((fate) => fate?.status === "dead_letter");
      assert(dead?.reason, `Promise 2: ${id} is neither delivered nor a dead letter with a reason.`);
      const earned = dead.cause === "rejected" ? poisoned : dead.cause === "expired" && mortal && elapsedMs >= TTL_MS;
      assert(earned, `Promise 5: ${id} became a dead letter through no fault of its own: ${dead.reason}`);
      this.tally.count(dead.cause === "rejected" ? "rejected" : "expired");
    }
    const { messages } = await outbox.list({}, 100_000);
    assert.equal(
      messages.length,
      totalOf(await outbox.lanes(), "dead_letter"),
      "The outbox's counters do not match its rows.",
    );
  }

  /** Small messages that are alike, and so are stored and sent as a run. One may be poison, which parts their fates. */
  #burst(): (NewMessage & { payload: Uint8Array })[] {
    const { channel, ttlMs } = this.#compose();
    this.tally.count("burst");
    return Array.from({ length: this.dice.between(8, 30) }, () => {
      const message = this.#compose();
      return { ...message, channel, ttlMs, payload: message.payload.slice(0, 500) };
    });
  }

  #compose(): NewMessage & { payload: Uint8Array } {
    const { dice, shape } = this;
    const isLarge = dice.chance(shape.largeChance);
    const payload = new Uint8Array(isLarge ? MIB + dice.between(1, 200_000) : dice.between(0, shape.maxPayloadBytes));
    for (let index = 0; index < payload.length; index += 4093) payload[index] = dice.between(0, 255);
    // The sender's limit is higher than the receiver's only on the way to the hub.
    const poisoned = this.to.name === "hub" && dice.chance(shape.poisonChance);
    const metadata: Record<string, string> = poisoned ? { poison: "x".repeat(POISON_BYTES) } : {};
    const heading = { type: "simulated", correlationId: "", contentType: "", metadata };
    return {
      peer: this.peer,
      channel: dice.pick(CHANNELS),
      heading,
      payload,
      ttlMs: dice.chance(0.2) ? TTL_MS : undefined,
    };
  }

  async #consume(run: Run, signal: AbortSignal): Promise<void> {
    const { inbox } = run.stores;
    const messages = await inbox.claim({ max: this.dice.pick([1, 5, 100]), waitMs: 2000, leaseMs: 2 ** 40, signal });
    const receipts = messages.map(({ receipt }) => receipt);
    if (receipts.length === 0 || !run.alive) return;
    if (this.dice.chance(0.1)) return void await inbox.nack(receipts, { retryAfterMs: this.dice.between(0, 300) });
    const payloads: Uint8Array[] = [];
    for (const { payload, receipt } of messages) {
      payloads.push(payload ?? await collect((await inbox.payload(receipt)).chunks));
    }
    await inbox.ack(receipts);
    if (!run.alive) return;
    messages.forEach(({ id, channel, sequence, payload }, index) => {
      const accepted = this.#accepted.get(id);
      assert(accepted, `${id} arrived, but was never accepted.`);
      assert(!this.#consumed.has(id), `Promise 3: ${id} came into the inbox twice.`);
      assert(
        sequence > (this.#lastSequence.get(channel) ?? 0),
        `Promise 4: ${id} came after a later message on ${channel}.`,
      );
      assert.deepEqual([channel, sequence, digestOf(payloads[index]!)], [
        accepted.channel,
        accepted.sequence,
        accepted.digest,
      ]);
      this.#consumed.add(id);
      this.#lastSequence.set(channel, sequence);
      this.tally.count(payload ? "delivered" : "large message");
    });
  }

  #watch(run: Run, work: () => Promise<void>): void {
    work().catch((error) => run.alive && this.#failures.push(error));
  }
}

function digestOf(payload: Uint8Array): string {
  return createHash("sha256").update(payload).digest("hex");
}
