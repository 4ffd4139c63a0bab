import assert from "node:assert/strict";
import { KIB, MIB } from "../../src/base/bytes/bytes.ts";
import { hasCode, messageOf } from "../../src/base/errors.ts";
import { HUB } from "../../src/base/message/delivery.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import type { SendReceipt } from "../../src/messages/outbox/outbox.ts";
import { mayNeverFit, ROW_SLACK_BYTES, type SimulatedMessage } from "./accepted.ts";
import type { Expectations } from "./expectations.ts";
import { checkHistoryMadeRoom } from "./history_checks.ts";
import { CHANNELS } from "./new_fleet.ts";
import type { World } from "./world.ts";

const CHANCES = { burst: 0.1, repeat: 0.1, key: 0.3, poison: 0.02, ttl: 0.15 };
const HEADING = { type: "simulated", correlationId: "", contentType: "" };
/** Above the hub's limit for metadata, so such a message has to become a dead letter. */
export const POISON_BYTES = 2 * KIB;

/** The sizes of messages. */
export interface MessageSizes {
  readonly minPayloadBytes?: number;
  readonly maxPayloadBytes: number;
  readonly largeChance: number;
}

/** What one seed's messages are like. */
export interface TrafficShape extends MessageSizes {
  readonly confirmChance: number;
}

/** A program that sends from one node to one other. */
export class Producer {
  /** Sends with an idempotency key that the node still has to know. */
  #keyed: { message: SimulatedMessage; receipt: SendReceipt }[] = [];
  #keysMade = 0;

  constructor(
    private readonly expectations: Expectations,
    private readonly shape: TrafficShape,
    private readonly world: World,
  ) {}

  /** Starts one send, and does not wait for it. */
  produce(): void {
    const { dice } = this.world;
    const { from } = this.expectations;
    if (this.#keyed.length > 0 && dice.chance(CHANCES.repeat)) return from.watch(from.run, () => this.#repeat());
    from.watch(from.run, () => this.#send(dice.chance(CHANCES.burst) ? this.#burst() : this.#few()));
  }

  /** Sends messages of one size that have no key, no time to live and no poison. No receipts if there is no room. */
  sendPlain(channel: string, count: number, size: number): Promise<SendReceipt[]> {
    const peer = this.expectations.to.name;
    const heading = { ...HEADING, metadata: {} };
    return this.#send(Array.from({ length: count }, () => ({ peer, channel, heading, payload: this.#payload(size) })));
  }

  /** One message by chance, without a key. */
  compose({ minPayloadBytes = 0, maxPayloadBytes, largeChance }: MessageSizes = this.shape): SimulatedMessage {
    const { dice } = this.world;
    const peer = this.expectations.to.name;
    const size = dice.chance(largeChance)
      ? MIB + dice.between(1, 200_000)
      : dice.between(minPayloadBytes, maxPayloadBytes);
    const payload = this.#payload(size);
    // The sender's limit is higher than the receiver's only on the way to the hub.
    const isPoison = peer === HUB && dice.chance(CHANCES.poison);
    const metadata: Record<string, string> = isPoison ? { poison: "x".repeat(POISON_BYTES) } : {};
    const heading = { ...HEADING, metadata };
    const ttlMs = dice.chance(CHANCES.ttl) ? dice.pick([60_000, DAY_MS]) : undefined;
    const confirm = dice.chance(this.shape.confirmChance);
    return { peer, channel: dice.pick(CHANNELS), heading, payload, ttlMs, confirm };
  }

  /** For when the node may rightly have forgotten them. */
  forgetKeys(): void {
    this.#keyed = [];
  }

  async #send(messages: readonly SimulatedMessage[]): Promise<SendReceipt[]> {
    const { run } = this.expectations.from;
    const sentMs = this.world.time.nowMs;
    const receipts = await run.services.outbox.send("simulation", messages).catch((error) =>
      this.#refused(error, messages)
    );
    if (!run.alive) return [];
    receipts.forEach((receipt, index) => {
      const message = messages[index]!;
      this.expectations.noteAccepted(receipt, message, sentMs);
      if (message.idempotencyKey) this.#keyed.push({ message, receipt });
    });
    return receipts;
  }

  async #repeat(): Promise<void> {
    const { message, receipt } = this.world.dice.pick(this.#keyed);
    const { outbox } = this.expectations.from.run.services;
    const [again] = await outbox.send("simulation", [message]).catch((error) => this.#refused(error, []));
    if (!again) return;
    assert(again.repeated && again.id === receipt.id, `The idempotency key of ${receipt.id} made a second message.`);
    this.world.tally.count("send repeated");
  }

  #refused(error: unknown, messages: readonly SimulatedMessage[]): SendReceipt[] {
    const { tally } = this.world;
    if (hasCode(error, "too_large") && mayNeverFit(messages, this.expectations.from)) {
      tally.count("too large to send");
    } else if (hasCode(error, "store_full")) {
      const isChannel = messageOf(error).startsWith("Channel");
      const rowBytes = messages.reduce((sum, { payload }) => sum + payload.length + ROW_SLACK_BYTES, 0);
      if (!isChannel) checkHistoryMadeRoom(this.expectations.from, rowBytes);
      tally.count(isChannel ? "channel full" : "sender full");
    } else {
      throw error;
    }
    return [];
  }

  #few(): SimulatedMessage[] {
    const { dice } = this.world;
    return Array.from({ length: dice.pick([1, 1, 2, 5]) }, () => {
      const idempotencyKey = dice.chance(CHANCES.key) ? `${this.expectations.to.name}/${this.#keysMade++}` : undefined;
      return { ...this.compose(), idempotencyKey };
    });
  }

  /** Small messages that are alike, and so are stored and sent as a run. One may be poison, which splits it. */
  #burst(): SimulatedMessage[] {
    const small = { maxPayloadBytes: 300, largeChance: 0 };
    const { channel, ttlMs, confirm } = this.compose(small);
    this.world.tally.count("burst");
    return Array.from(
      { length: this.world.dice.between(8, 24) },
      () => ({ ...this.compose(small), channel, ttlMs, confirm }),
    );
  }

  #payload(size: number): Uint8Array {
    const payload = new Uint8Array(size);
    for (let index = 0; index < size; index += 4093) payload[index] = this.world.dice.between(0, 255);
    return payload;
  }
}
