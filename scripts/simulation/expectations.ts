import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { OUTCOMES } from "../../src/base/message/own_channels.ts";
import type { SendReceipt } from "../../src/messages/outbox/outbox.ts";
import { type Accepted, type Excuse, keyOf, mayNeverFit, type SimulatedMessage } from "./accepted.ts";
import type { Machine } from "./machine.ts";
import { DROPPING_CHANNEL } from "./new_fleet.ts";
import type { World } from "./world.ts";

/** What the receiver's consumers have had, by `keyOf`. It goes back in time with the receiver. */
export interface Consumed {
  readonly ids: Set<string>;
  readonly lastPlaces: Map<string, number>;
}

/** The record of what one node accepted for one other, of what became of it, and of what excuses it. */
export class Expectations {
  consumed: Consumed = { ids: new Set(), lastPlaces: new Map() };
  /** What they have had, before a restore too. */
  readonly everConsumed = new Set<string>();
  readonly replaysDue = new Set<string>();
  /** The ids that were purged in the outbox. */
  readonly purgedUnsent = new Set<string>();
  /** What was purged in either box, by `keyOf`. */
  readonly purged = new Set<string>();
  readonly #accepted = new Map<string, Accepted>();
  /** True from a restore of the receiver until it has heard what the sender had delivered. */
  #awaitsReport = false;
  #senderRestores = 0;
  #highestSequence = 0;
  /** The highest sequence that a restored sender may hand out for the second time. */
  #reusedThrough = 0;

  constructor(readonly from: Machine, readonly to: Machine, readonly world: World) {}

  /** The messages that the sender has accepted, by id. */
  get accepted(): ReadonlyMap<string, Accepted> {
    return this.#accepted;
  }

  noteAccepted(
    { id, sequence }: Pick<SendReceipt, "id" | "sequence">,
    message: SimulatedMessage,
    sentMs: number,
  ): void {
    const { channel, payload, heading, ttlMs } = message;
    assert(!this.#accepted.has(id), `Two messages were given the id ${id}.`);
    const excuses = new Set<Excuse>("poison" in heading.metadata ? ["poison"] : []);
    if (mayNeverFit([message], this.to)) excuses.add("oversized");
    // A restored receiver cannot tell the two uses of a sequence apart, so its gap may start after this one.
    if (sequence <= this.#reusedThrough) excuses.add("gap unknowable");
    this.#highestSequence = Math.max(this.#highestSequence, sequence);
    const expiresMs = sentMs + (ttlMs ?? Infinity);
    const place = this.#senderRestores * 2 ** 32 + sequence;
    const wantsOutcome = Boolean(message.confirm || this.from.run.services.channels.get(channel)?.confirm);
    const checksum = crc32(payload);
    this.#accepted.set(id, { channel, sequence, checksum, place, sentMs, expiresMs, wantsOutcome, excuses });
  }

  /** Excuses the messages accepted so far: all of them, or those that `applies` picks. */
  excuse(excuse: Excuse, applies: (id: string, channel: string) => boolean = () => true): void {
    for (const [id, { channel, excuses }] of this.#accepted) if (applies(id, channel)) excuses.add(excuse);
  }

  /** The sender has gone back to when it had accepted `keptCount` messages, and no longer knows what was acked since. */
  noteSenderRestored(keptCount: number): void {
    this.excuse("sender restored");
    const newer = new Set(this.#accepted.keys().drop(keptCount));
    this.#senderRestores++;
    this.#reusedThrough = this.#highestSequence;
    this.excuse("newer than the sender's backup", (id) => newer.has(id));
    this.excuse("gap unknowable");
  }

  /** The receiver has gone back to when its consumer had had these. */
  noteReceiverRestored(consumed: Consumed): void {
    this.consumed = consumed;
    this.excuse("receiver restored");
    this.#awaitsReport = true;
  }

  noteReportCompared(): void {
    this.#awaitsReport = false;
  }

  /**
   * A report names only a lane's last delivered message, so one that gets ahead of the report hides the gap. A gap among
   * outcomes concerns the messages that went the other way, which are in `opposite`.
   */
  noteRoughArrival(channel: string, opposite: Expectations): void {
    if (!this.#awaitsReport) return;
    this.excuse("gap unknowable", (_id, own) => own === channel);
    if (channel === OUTCOMES) opposite.excuse("lost report unknowable");
  }

  /** A restored receiver waits only a moment for what it has lost. After another fault, newer messages may come first. */
  noteResendHeldUp(): void {
    this.excuse("resend held up", (id) => this.#accepted.get(id)!.excuses.has("receiver restored"));
  }

  expectReplay(id: string): void {
    for (const key of this.#keysOf(id)) this.replaysDue.add(key);
  }

  /** Whether each of its consumers has had this message. */
  isConsumed(id: string): boolean {
    return this.#keysOf(id).every((key) => this.consumed.ids.has(key));
  }

  wasEverConsumed(id: string): boolean {
    return this.#keysOf(id).every((key) => this.everConsumed.has(key));
  }

  /** Whether the receiver holds this message, or has had it since its last restore. */
  async hasArrived(id: string): Promise<boolean> {
    return this.#keysOf(id).some((key) => this.consumed.ids.has(key) || this.purged.has(key)) ||
      await this.to.run.services.inbox.find(id, this.from.name) !== undefined;
  }

  /** Whether its sender may have stopped trying to deliver it. */
  mayBeGivenUp({ channel, expiresMs, excuses }: Accepted): boolean {
    return channel === DROPPING_CHANNEL || expiresMs <= this.world.time.nowMs || excuses.has("damage");
  }

  consumersOf(channel: string): readonly (string | undefined)[] {
    const { consumers = [] } = this.to.run.services.channels.get(channel) ?? {};
    return consumers.length > 0 ? consumers : [undefined];
  }

  /** How many messages have this excuse. */
  countExcused(excuse: Excuse): number {
    return [...this.#accepted.values()].filter(({ excuses }) => excuses.has(excuse)).length;
  }

  #keysOf(id: string): string[] {
    return this.consumersOf(this.#accepted.get(id)!.channel).map((consumer) => keyOf(id, consumer));
  }
}
