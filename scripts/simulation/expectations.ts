import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { KIB } from "../../src/base/bytes/bytes.ts";
import { replayedIdOf } from "../../src/base/message/replay.ts";
import type { ClaimedMessage } from "../../src/messages/inbox/inbox.ts";
import type { DeadLetterCause, MessageSummary } from "../../src/messages/mailbox.ts";
import type { NewMessage, SendReceipt } from "../../src/messages/outbox/outbox.ts";
import { gapsShown } from "./invariants.ts";
import type { Machine } from "./machine.ts";
import { CONSUMERS, DROPPING_CHANNEL } from "./new_fleet.ts";
import type { World } from "./world.ts";

export type SimulatedMessage = NewMessage & { readonly payload: Uint8Array };

/** What has happened to a message that excuses it from a promise. */
type Excuse =
  | "poison"
  | "oversized"
  | "damage"
  | `abandoned by ${string}`
  | "bundled"
  | "sender restored"
  | "newer than the sender's backup"
  | "receiver restored"
  | "gap unknowable"
  | "resend held up"
  | "report damaged";

/** The steady clock may gain up to a second at each start. */
export const CLOCK_SLACK_MS = 10_000;

/** What a message's row may take beside its payload. */
export const ROW_SLACK_BYTES = 3 * KIB;

/** True if messages that are sent together are about as large as their channel's `max_bytes` on a node, or larger. */
export function mayNeverFit(messages: readonly SimulatedMessage[], { run }: Machine): boolean {
  return [...Map.groupBy(messages, ({ channel }) => channel)].some(([channel, own]) => {
    const bytes = own.reduce((sum, { payload }) => sum + payload.length + ROW_SLACK_BYTES, 0);
    return bytes > (run.services.channels.get(channel)?.max_bytes ?? Infinity);
  });
}

/** A message that its sender has accepted. */
export interface Accepted {
  readonly channel: string;
  readonly sequence: number;
  readonly checksum: number;
  /** Its place in the sender's order, which goes on rising when a restore hands out a sequence again. */
  readonly place: number;
  readonly sentMs: number;
  readonly expiresMs: number;
  readonly wantsOutcome: boolean;
  readonly excuses: Set<Excuse>;
}

/** What the receiver's consumers have had, by `keyOf`. It goes back in time with the receiver. */
export interface Consumed {
  readonly ids: Set<string>;
  readonly lastPlaces: Map<string, number>;
}

/** The record of what one node accepted for one other, by which promises 2 to 5 are checked. */
export class Expectations {
  consumed: Consumed = { ids: new Set(), lastPlaces: new Map() };
  /** What they have had, before a restore too. */
  readonly #everConsumed = new Set<string>();
  readonly #replaysDue = new Set<string>();
  readonly #purgedUnsent = new Set<string>();
  readonly #purged = new Set<string>();
  readonly #accepted = new Map<string, Accepted>();
  /** True from a restore of the receiver until it has heard what the sender had delivered. */
  #awaitsReport = false;
  #senderRestores = 0;
  #highestSequence = 0;
  /** The highest sequence that a restored sender may hand out for the second time. */
  #reusedThrough = 0;

  constructor(readonly from: Machine, readonly to: Machine, private readonly world: World) {}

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

  /** A report names only a lane's last delivered message, so one that gets ahead of the report hides the gap. */
  noteRoughArrival(channel: string): void {
    if (this.#awaitsReport) this.excuse("gap unknowable", (_id, own) => own === channel);
  }

  /** A restored receiver waits only a moment for what it has lost. After another fault, newer messages may come first. */
  noteResendHeldUp(): void {
    this.excuse("resend held up", (id) => this.#accepted.get(id)!.excuses.has("receiver restored"));
  }

  expectReplay(id: string): void {
    for (const key of this.#keysOf(id)) this.#replaysDue.add(key);
  }

  /** Whether each of its consumers has had this message. */
  isConsumed(id: string): boolean {
    return this.#keysOf(id).every((key) => this.consumed.ids.has(key));
  }

  wasEverConsumed(id: string): boolean {
    return this.#keysOf(id).every((key) => this.#everConsumed.has(key));
  }

  wasPurgedUnsent(id: string): boolean {
    return this.#purgedUnsent.has(id);
  }

  /** Whether the receiver holds this message, or has had it since its last restore. */
  async hasArrived(id: string): Promise<boolean> {
    return this.#keysOf(id).some((key) => this.consumed.ids.has(key) || this.#purged.has(key)) ||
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

  /** Promises 3 and 4, for a message that the consumer has acked. */
  noteConsumed(message: ClaimedMessage, payload: Uint8Array, consumer: string | undefined): void {
    const { id, channel, sequence, heading } = message;
    const replayedId = replayedIdOf(heading);
    if (replayedId) return this.#noteReplayed(replayedId, payload, consumer);
    const { tally } = this.world;
    const { ids, lastPlaces } = this.consumed;
    const accepted = this.#accepted.get(id);
    assert(accepted, `${id} arrived, but was never accepted.`);
    assert(!ids.has(keyOf(id, consumer)), `Promise 3: ${id} came into the inbox twice.`);
    assert(this.consumersOf(channel).includes(consumer), `${id} went to a claim that it was not for.`);
    const isIntact = channel === accepted.channel && sequence === accepted.sequence &&
      crc32(payload) === accepted.checksum;
    assert(isIntact, `${id} changed on the way.`);
    ids.add(keyOf(id, consumer));
    this.#everConsumed.add(keyOf(id, consumer));
    if (consumer !== undefined) tally.count("copy delivered");
    if (this.#mayComeLate(accepted)) return;
    if (accepted.place > (lastPlaces.get(keyOf(channel, consumer)) ?? 0)) {
      lastPlaces.set(keyOf(channel, consumer), accepted.place);
      return;
    }
    const isUnordered = this.to.run.services.channels.get(channel)?.ordered === false;
    assert(isUnordered, `Promise 4: ${id} came after a later message on ${channel}.`);
    tally.count("passed in an unordered channel");
  }

  /** Does what an operator does once dead letters fill a store: reads them, and purges them. */
  async purgeDeadLetters(): Promise<void> {
    const ends = [[this.from.run.services.outbox, this.to.name], [this.to.run.services.inbox, this.from.name]] as const;
    for (const [box, peer] of ends) {
      const { messages } = await box.list({ status: "dead_letter", peer }, 100_000);
      const own = messages.filter(({ id }) => this.#accepted.has(id));
      for (const dead of own) {
        this.#checkEarned(dead);
        this.#purged.add(keyOf(dead.id, dead.consumer));
        if (peer === this.to.name) this.#purgedUnsent.add(dead.id);
      }
      await this.world.time.finish(
        box.purge({ ids: own.map(({ id }) => id), peer, status: "dead_letter" }, "simulation"),
      );
    }
  }

  /** Promises 2 and 5, once all has drained. */
  async checkEnd(): Promise<void> {
    const { outbox } = this.from.run.services;
    const { inbox } = this.to.run.services;
    assert.deepEqual([...this.#replaysDue], [], "History: a replay has not arrived with its mark.");
    const lanes = (await outbox.lanes()).filter(({ peer }) => peer === this.to.name);
    let dropsLeft = lanes.find(({ channel }) => channel === DROPPING_CHANNEL)?.dropped ?? 0;
    const isInGap = await gapsShown(this.from, this.to);
    for (const [id, accepted] of this.#accepted) {
      const { excuses } = accepted;
      const owed = this.consumersOf(accepted.channel)
        .filter((consumer) => !this.consumed.ids.has(keyOf(id, consumer)) && !this.#purged.has(keyOf(id, consumer)));
      if (owed.length === 0) continue;
      const copies = await Promise.all(owed.map((consumer) => inbox.find(id, this.from.name, consumer)));
      const isPartly = owed.length < this.consumersOf(accepted.channel).length;
      if (copies.every(isDeadLetter)) {
        for (const copy of copies) this.#countDead(copy!);
        if (isPartly) this.world.tally.count("copy dead for one consumer only");
        continue;
      }
      const hasArrived = copies.some(Boolean) || CONSUMERS.some((name) => this.consumed.ids.has(keyOf(id, name)));
      assert(
        !hasArrived,
        `Promise 2: ${id} has arrived, and a consumer has neither had it nor holds it as a dead letter.`,
      );
      // One that was purged in the outbox is gone for every consumer.
      if (isPartly || this.#purged.has(keyOf(id))) continue;
      const sent = await outbox.find(id);
      if (isDeadLetter(sent)) {
        this.#countDead(sent!);
      } else if (excuses.has("newer than the sender's backup")) {
        this.world.tally.count("lost to a restore");
      } else if (excuses.has("receiver restored") && isInGap(accepted)) {
        this.world.tally.count("gap shown at both ends");
      } else if (excuses.has("receiver restored") && excuses.has("gap unknowable")) {
        this.world.tally.count("gap that cannot be known");
      } else {
        const isDropped = accepted.channel === DROPPING_CHANNEL && --dropsLeft >= 0;
        assert(
          isDropped,
          `Promise 2: ${id} is neither delivered, nor a dead letter with a reason, nor in a gap, nor a counted drop.`,
        );
        this.world.tally.count("dropped");
      }
    }
    const { messages } = await outbox.list({ peer: this.to.name }, 100_000);
    const deadLetters = lanes.reduce((sum, { counts }) => sum + counts.dead_letter, 0);
    assert.equal(messages.length, deadLetters, "The outbox's counters do not match its rows.");
  }

  #keysOf(id: string): string[] {
    return this.consumersOf(this.#accepted.get(id)!.channel).map((consumer) => keyOf(id, consumer));
  }

  #noteReplayed(id: string, payload: Uint8Array, consumer: string | undefined): void {
    assert(this.#replaysDue.delete(keyOf(id, consumer)), `History: a replay of ${id} came that was not due.`);
    assert(crc32(payload) === this.#accepted.get(id)!.checksum, `History: the replay of ${id} differs from it.`);
    this.world.tally.count("replay delivered");
  }

  #countDead(dead: MessageSummary<string>): void {
    this.#checkEarned(dead);
    const cause = dead.cause as Exclude<DeadLetterCause, "too_large" | "peer_removed" | "consumer_removed">;
    this.world.tally.count(`dead letter: ${cause}`);
  }

  /** A message that its sender has given up can still turn up, from a backup or in a bundle that was on its way. */
  #mayComeLate(accepted: Accepted): boolean {
    const { channel, excuses } = accepted;
    if (excuses.has("resend held up") && this.from.run.services.channels.get(channel)?.keep_ms) return true;
    // A restored sender may also fill in what a restored receiver had lost.
    if (excuses.has("sender restored") && excuses.has("receiver restored")) return true;
    return this.mayBeGivenUp(accepted) && (excuses.has("sender restored") || excuses.has("bundled"));
  }

  #checkEarned({ id, cause, reason, consumer }: MessageSummary<string>): void {
    const isEarned = cause !== null && this.#hasEarned(this.#accepted.get(id)!, cause, consumer);
    assert(isEarned, `Promise 5: ${id} became a dead letter through no fault of its own: ${reason}`);
  }

  #hasEarned({ expiresMs, excuses }: Accepted, cause: DeadLetterCause, consumer: string | undefined): boolean {
    if (cause === "expired") return expiresMs <= this.world.time.nowMs + CLOCK_SLACK_MS;
    if (cause === "rejected") return excuses.has("poison") || excuses.has("oversized");
    if (cause === "attempts") return excuses.has(`abandoned by ${consumer}`);
    return cause === "damaged" && excuses.has("damage");
  }
}

/** A message or a channel, as one consumer has it. */
function keyOf(what: string, consumer?: string): string {
  return `${what} ${consumer ?? ""}`;
}

function isDeadLetter(message: MessageSummary<string> | undefined): boolean {
  return message?.status === "dead_letter" && Boolean(message.cause && message.reason);
}
