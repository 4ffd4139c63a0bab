import type { ClaimedMessage } from "../../messages/inbox/inbox.ts";
import type { IntegrationSetup, SinkOutcome, SinkResult } from "../contract.ts";
import type { FailingLanes, LaneFailure } from "./failing_lanes.ts";
import { LaneLease } from "./lane_lease.ts";
import { refusalProblem, type RefusalRun } from "./refusal_run.ts";
import type { IntegrationReporter } from "./reporter.ts";
import type { SinkCaller } from "./sink_caller.ts";
import { type Doubt, reasonOf, Suspect } from "./suspect.ts";

/** The most messages of a lane that await a late answer. A crash repeats them. */
const MAX_PROVISIONAL = 16;

/** What the lanes of one sink share. */
export interface SinkParts {
  readonly setup: IntegrationSetup;
  readonly caller: SinkCaller;
  readonly refusals: RefusalRun;
  readonly failing: FailingLanes;
  readonly reporter: Pick<IntegrationReporter, "count">;
  readonly stop: AbortSignal;
}

/** Delivers, in order, the messages that one claim took from one lane, and settles each by its outcome. */
export class LaneDelivery {
  readonly #lease: LaneLease;
  readonly #unsent: ClaimedMessage[];
  /** Messages that failed, and become dead letters if a later one is taken. */
  readonly #doubted: { message: ClaimedMessage; doubt: Doubt }[] = [];
  #suspect: Suspect | undefined;
  #probes = { allowed: 0, startedMs: 0 };
  /** Ends the delivery, and puts no message in doubt. */
  #interruption: LaneFailure | undefined;
  #batchLimit: number;

  constructor(private readonly parts: SinkParts, private readonly lane: string, messages: readonly ClaimedMessage[]) {
    this.#lease = new LaneLease(parts.setup, messages);
    this.#unsent = [...messages];
    const suspect = parts.failing.resume(lane);
    this.#suspect = suspect?.id === messages[0]!.id ? suspect : undefined;
    this.#batchLimit = this.#suspect ? 1 : parts.caller.maxMessages;
  }

  /** Resolves when each message is settled or given back. Throws only if the inbox fails. */
  async run(): Promise<void> {
    using lease = this.#lease;
    const { failing, refusals, stop } = this.parts;
    await this.#sendAll();
    if (!stop.aborted && await this.#isHopelessEnd()) {
      refusals.add(this.#doubted.length, failureOf(this.#doubted[0]!.doubt, undefined).problem);
      await this.#passDoubted();
    }
    const inDoubt = this.#failureInDoubt();
    const failure = this.#interruption ?? inDoubt;
    if (!failure || stop.aborted) {
      failing.forget(this.lane);
      return await lease.giveBack(0);
    }
    const waitMs = failing.fail(this.lane, failure);
    refusals.withdrawProblem();
    const doubt = this.#doubted[0]?.doubt;
    await lease.giveBack(waitMs, doubt ? reasonOf(doubt) : failure.problem);
  }

  async #sendAll(): Promise<void> {
    const { caller } = this.parts;
    const claimedMs = this.#nowMs();
    const settling: Promise<void>[] = [];
    while (this.#maySend()) {
      const messages = this.#unsent.splice(0, caller.countThatFit(this.#unsent, this.#batchLimit));
      const result = await caller.deliver(messages, claimedMs);
      // It is given back with the rest, and then expires.
      if (result === "overdue") continue;
      const settled = this.#settleAfter(settling.at(-1), messages, result);
      // Its failure is thrown where it is awaited, which may be later.
      settled.catch(() => {});
      settling.push(settled);
      if (result.kind !== "provisional" || this.#suspect) await Promise.all(settling.splice(0));
      else if (settling.length >= MAX_PROVISIONAL) await settling.shift();
    }
    await Promise.all(settling);
  }

  #maySend(): boolean {
    if (this.#unsent.length === 0 || this.#interruption || this.parts.stop.aborted) return false;
    return this.#doubted.length > 0 ? this.#doubted.length <= this.#probes.allowed : !this.#lease.isStale;
  }

  async #settleAfter(
    earlier: Promise<void> | undefined,
    messages: ClaimedMessage[],
    result: SinkResult,
  ): Promise<void> {
    await earlier;
    await this.#settle(messages, result.kind === "provisional" ? await result.outcome : result);
  }

  async #settle(messages: ClaimedMessage[], outcome: SinkOutcome): Promise<void> {
    const { caller, refusals, reporter } = this.parts;
    const message = messages[0]!;
    if (outcome.kind === "taken") {
      refusals.end();
      await this.#passDoubted();
      const count = await this.#lease.ack(messages, outcome);
      reporter.count(count);
      if (count > 0) await outcome.afterAck?.();
      this.#batchLimit = Math.min(caller.maxMessages, 2 * this.#batchLimit);
    } else if (outcome.kind === "later") {
      this.#interruption = { problem: outcome.problem, atLeastMs: outcome.retryAfterMs, suspect: this.#suspect };
    } else if (messages.length > 1) this.#narrow(messages, outcome);
    else if (outcome.kind === "unfit") await this.#lease.deadLetter(message, outcome.reason);
    else if (outcome.kind === "refused" && this.#doubted.length === 0 && refusals.believe(outcome.problem)) {
      await this.#lease.deadLetter(message, outcome.reason);
    } else this.#doubt(message, outcome);
  }

  /** A batch that fails says nothing about any one message, so it is tried again in smaller parts. */
  #narrow(messages: ClaimedMessage[], outcome: Exclude<SinkOutcome, { kind: "taken" | "later" }>): void {
    if (outcome.kind === "refused" || outcome.kind === "unfit") {
      this.#unsent.unshift(...messages);
      this.#batchLimit = Math.ceil(messages.length / 2);
    } else {
      // The far side may be down, so the next try comes after a pause, with the first message alone.
      this.#interruption = failureOf(outcome, new Suspect(messages[0]!.id, this.#nowMs()));
    }
  }

  #doubt(message: ClaimedMessage, doubt: Doubt): void {
    const nowMs = this.#nowMs();
    if (this.#doubted.length === 0) {
      if (this.#suspect?.id !== message.id) this.#suspect = new Suspect(message.id, nowMs);
      const allowed = this.#suspect.fail(doubt.kind, nowMs, this.parts.setup.values.number("look_ahead"));
      this.#probes = { allowed, startedMs: nowMs };
    }
    this.#doubted.push({ message, doubt });
    this.#batchLimit = 1;
    if (doubt.kind === "failed" && doubt.retryAfterMs) this.#interruption = failureOf(doubt, this.#suspect);
  }

  async #passDoubted(): Promise<void> {
    for (const { message, doubt } of this.#doubted.splice(0)) await this.#lease.deadLetter(message, reasonOf(doubt));
    this.#suspect = undefined;
    this.parts.failing.forget(this.lane);
  }

  /** True if all that is left in the lane is a few messages that have failed for long, so no probe can clear them. */
  async #isHopelessEnd(): Promise<boolean> {
    const { caller, refusals, setup: { host: { inbox } } } = this.parts;
    const doubted = this.#doubted;
    if (doubted.length === 0 || this.#unsent.length > 0 || this.#interruption) return false;
    if (!doubted.every(({ doubt }) => this.#suspect!.isHopeless(doubt, this.#nowMs()))) return false;
    if (!refusals.hasRoomFor(doubted.length)) return false;
    const { from, channel, consumer } = doubted[0]!.message;
    const counts = (await inbox.lanes()).find((lane) =>
      lane.peer === from && lane.channel === channel && lane.consumer === consumer
    )?.counts;
    if (!counts || counts.ready > 0) return false;
    if (doubted.some(({ doubt }) => doubt.kind === "unanswered") && !await caller.isAnswering()) return false;
    // Another lane may have used the room meanwhile.
    return refusals.hasRoomFor(doubted.length);
  }

  #failureInDoubt(): LaneFailure | undefined {
    const [first, ...probed] = this.#doubted;
    if (!first) return undefined;
    const { allowed, startedMs } = this.#probes;
    if (allowed > 0 && probed.length > 0) this.#suspect!.rest(startedMs, this.#nowMs(), probed.length >= allowed);
    return failureOf(first.doubt, this.#suspect);
  }

  #nowMs(): number {
    return this.parts.setup.host.clock.monotonicMs();
  }
}

function failureOf(doubt: Doubt, suspect: Suspect | undefined): LaneFailure {
  if (doubt.kind === "refused") return { problem: refusalProblem(doubt.problem), suspect };
  return { problem: doubt.problem, atLeastMs: doubt.kind === "failed" ? doubt.retryAfterMs : undefined, suspect };
}
