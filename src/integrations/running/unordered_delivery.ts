// In an unordered channel each message is tried, and waits, by itself. The others are its probes: it is at fault if it
// keeps failing while the far side takes them. If many fail and none is taken, that is an outage, and all of them wait.
import type { ClaimedMessage } from "../../messages/inbox/inbox.ts";
import type { SinkOutcome, SinkResult } from "../contract.ts";
import { Slots } from "../slots.ts";
import type { LaneFailure } from "./failing_lanes.ts";
import type { SinkParts } from "./lane_delivery.ts";
import { LaneLease } from "./lane_lease.ts";
import { refusalProblem } from "./refusal_run.ts";
import { type Doubt, reasonOf, Suspect } from "./suspect.ts";

/** The key of the outage among the sink's failing lanes. No lane or message has it. */
const OUTAGE = "unordered channels";

/** Delivers the messages of all of a sink's unordered channels, and settles each by its outcome. */
export class UnorderedDelivery {
  readonly #slots: Slots;
  readonly #pausedUntilMs = new Map<string, number>();
  /** The messages that have failed since one was taken, or since the last pause. */
  readonly #failedInARow = new Set<string>();
  #taken = 0;
  /** What `#taken` was when each suspect last failed. */
  readonly #takenBefore = new WeakMap<Suspect, number>();
  #hasPaused = false;

  constructor(private readonly parts: SinkParts) {
    this.#slots = new Slots(parts.setup.values.number("concurrency"));
  }

  /** How long a channel is to be left alone. 0 if it is not paused. */
  pauseLeftMs(channel: string): number {
    const leftMs = (this.#pausedUntilMs.get(channel) ?? 0) - this.#nowMs();
    if (leftMs <= 0) this.#pausedUntilMs.delete(channel);
    return Math.max(0, leftMs);
  }

  /** Starts to deliver one lane's share of a claim. Each promise is one delivery, and rejects only if the inbox fails. */
  start(claimed: readonly ClaimedMessage[]): Promise<void>[] {
    const { caller, failing } = this.parts;
    const started: Promise<void>[] = [];
    const others: ClaimedMessage[] = [];
    for (const message of claimed) {
      const suspect = failing.resume(keyOf(message));
      if (suspect) started.push(this.#deliver([message], suspect));
      else others.push(message);
    }
    while (others.length > 0) {
      started.push(this.#deliver(others.splice(0, caller.countThatFit(others, caller.maxMessages))));
    }
    return started;
  }

  async #deliver(messages: readonly ClaimedMessage[], suspect?: Suspect): Promise<void> {
    const { setup, failing, stop } = this.parts;
    using lease = new LaneLease(setup, messages);
    const claimedMs = this.#nowMs();
    const result = await this.#slots.run(() => this.#send(lease, messages, claimedMs));
    const outcome = result?.kind === "provisional" ? await result.outcome : result;
    if (outcome?.kind === "taken") return await this.#finish(lease, messages, outcome);
    if (!outcome || stop.aborted) {
      for (const message of messages) failing.putOff(keyOf(message));
      return await lease.giveBack(0);
    }
    if (messages.length === 1 || outcome.kind === "later") return await this.#fail(lease, messages, outcome, suspect);
    // A batch that fails says nothing about any one message, so it is tried again in halves.
    const half = Math.ceil(messages.length / 2);
    lease[Symbol.dispose]();
    await Promise.all([this.#deliver(messages.slice(0, half)), this.#deliver(messages.slice(half))]);
  }

  /** Undefined if it is not sent. A failure is noted before the slot is free, so that a pause stops the next one. */
  async #send(
    lease: LaneLease,
    messages: readonly ClaimedMessage[],
    claimedMs: number,
  ): Promise<SinkResult | undefined> {
    const first = messages[0]!;
    if (this.parts.stop.aborted || lease.isStale || this.pauseLeftMs(first.channel) > 0) return undefined;
    const result = await this.parts.caller.deliver(messages, claimedMs);
    if (result === "overdue") return undefined;
    if (result.kind === "provisional") void result.outcome.then((outcome) => this.#note(first, outcome));
    else this.#note(first, result);
    return result;
  }

  async #finish(
    lease: LaneLease,
    messages: readonly ClaimedMessage[],
    outcome: Extract<SinkOutcome, { kind: "taken" }>,
  ): Promise<void> {
    const { failing, refusals, reporter } = this.parts;
    this.#taken++;
    this.#failedInARow.clear();
    this.#hasPaused = false;
    refusals.end();
    for (const key of [OUTAGE, ...messages.map(keyOf)]) failing.forget(key);
    const count = await lease.ack(messages, outcome);
    reporter.count(count);
    if (count > 0) await outcome.afterAck?.();
  }

  async #fail(
    lease: LaneLease,
    [message, ...rest]: readonly ClaimedMessage[],
    outcome: Exclude<SinkOutcome, { kind: "taken" }>,
    known: Suspect | undefined,
  ): Promise<void> {
    const { failing, refusals } = this.parts;
    const key = keyOf(message!);
    const suspect = outcome.kind === "later" ? known : known ?? new Suspect(message!.id, this.#nowMs());
    if (outcome.kind === "unfit" || (outcome.kind !== "later" && await this.#isAtFault(outcome, suspect!))) {
      failing.forget(key);
      return await lease.deadLetter(message!, outcome.kind === "unfit" ? outcome.reason : reasonOf(outcome));
    }
    const waitMs = failing.fail(key, { ...failureOf(outcome), suspect });
    for (const other of rest) failing.forget(keyOf(other));
    refusals.withdrawProblem();
    await lease.giveBack(waitMs, outcome.kind === "later" ? outcome.problem : reasonOf(outcome));
  }

  /** Counts a message's failure, and says whether it is to become a dead letter. */
  async #isAtFault(doubt: Doubt, suspect: Suspect): Promise<boolean> {
    const { caller, refusals } = this.parts;
    if (doubt.kind === "refused" && refusals.believe(doubt.problem)) return true;
    const othersWereTaken = this.#taken > (this.#takenBefore.get(suspect) ?? Infinity);
    this.#takenBefore.set(suspect, this.#taken);
    const hasFailedLong = suspect.fail(doubt.kind, this.#nowMs(), 1) > 0;
    if (hasFailedLong && othersWereTaken) return true;

    // As at the end of a lane: a few messages that have failed for long, with no other to try.
    const isFew = (): boolean => !this.#hasPaused && refusals.hasRoomFor(Math.max(1, this.#failedInARow.size));
    if (!suspect.isHopeless(doubt, this.#nowMs()) || !isFew()) return false;
    if (doubt.kind === "unanswered" && !(await caller.isAnswering() && isFew())) return false;
    refusals.add(1, failureOf(doubt).problem);
    return true;
  }

  /** Pauses the channel if the far side asks for it, or has failed more messages in a row than `look_ahead`. */
  #note(message: ClaimedMessage, outcome: SinkOutcome): void {
    const { failing, setup: { values } } = this.parts;
    if (outcome.kind === "taken" || outcome.kind === "unfit" || this.pauseLeftMs(message.channel) > 0) return;
    const failure = failureOf(outcome);
    this.#failedInARow.add(keyOf(message));
    if (!failure.atLeastMs && this.#failedInARow.size <= Math.max(1, values.number("look_ahead"))) return;
    this.#failedInARow.clear();
    this.#hasPaused = true;
    this.#pausedUntilMs.set(message.channel, this.#nowMs() + failing.fail(OUTAGE, failure));
  }

  #nowMs(): number {
    return this.parts.setup.host.clock.monotonicMs();
  }
}

function keyOf({ from, id }: ClaimedMessage): string {
  return `${from} ${id}`;
}

function failureOf(outcome: Doubt | Extract<SinkOutcome, { kind: "later" }>): LaneFailure {
  if (outcome.kind === "refused") return { problem: refusalProblem(outcome.problem) };
  return { problem: outcome.problem, atLeastMs: outcome.kind === "unanswered" ? undefined : outcome.retryAfterMs };
}
