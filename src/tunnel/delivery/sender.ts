import { KIB } from "../../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { OutboxReader, Outcome, Outgoing, Settlement, WaitingChannel } from "../../base/message/delivery.ts";
import { type Cancel, type Clock, sleep } from "../../base/time/clock.ts";
import { MAX_RUN_BYTES, MAX_SPAN, spanOf } from "../../messages/table/runs.ts";
import { groupsOf, type RangeAck } from "../wire/batches.ts";
import { AckTimer } from "./ack_timer.ts";
import { ENVELOPE_BYTES, type FrameWriter, sizeOf } from "./frame_writer.ts";
import { InFlight } from "./in_flight.ts";
import { SendingLane, type SentMessages } from "./lane.ts";
import type { RateLimit } from "./rate_limit.ts";
import type { RoundTrip } from "./round_trip.ts";
import { SettlementWriter } from "./settlement_writer.ts";
import { Upload } from "./upload.ts";
import { Window } from "./window.ts";

const BATCH = { count: 512, bytes: 256 * KIB };
// What a channel gets for each round trip while a more urgent one has the window, so that none starves. On a fast
// link it is a whole run, since the ACK of a part has to split one.
const SMALL_BATCH = { count: MAX_SPAN, bytes: 8 * KIB };
// A steady stream is sent a few milliseconds' worth at a time, since each batch costs the receiver an fsync. A lone
// message never waits, and neither does a backlog.
const GATHER = { minCount: 4, maxBytes: 128 * KIB, minMs: 10, maxMs: 25, msEach: 0.25 };
// Roughly what a message costs on the wire beside its content.
const MESSAGE_OVERHEAD_BYTES = 64;
const RETRY_MS = 1000;
const UNANSWERED: Outcome = { kind: "unanswered" };

/** What a sender works with. */
export interface SenderOptions {
  readonly outbox: OutboxReader;
  readonly frames: FrameWriter;
  readonly clock: Clock;
  readonly log: Log;
  readonly window: number;
  /** Replaces `window` on a link with a long round trip. */
  readonly distantWindow?: number;
  readonly roundTrip: RoundTrip;
  readonly rate: RateLimit;
  readonly ackTimeoutMs: number;
  /** A channel that is not permitted keeps its messages. */
  permits(channel: string): boolean;
  probe(answered: () => void): void;
}

/** One pass over the channels. */
interface Round {
  sent: boolean;
  isBacklogged: boolean;
  alarmMs: number;
  /** What is left of its turn under a cap, from 1 down. Short batches share one turn. */
  turnFraction: number;
}

/** The delivery loop: moves one peer's messages from the outbox to the stream, and settles each with its answer. */
export class Sender {
  readonly #lanes = new Map<string, SendingLane>();
  readonly #inFlight: InFlight;
  readonly #window: Window;
  readonly #chunkWindow: Window;
  readonly #ackTimer: AckTimer;
  readonly #unwatch: Cancel;
  readonly #stopped = new AbortController();
  readonly #settlements: SettlementWriter;
  #state: "idle" | "running" | "run_again" = "idle";
  #cancelAlarm: Cancel | undefined;
  #gathersUntilMs = 0;
  /** Whether the last round left nothing to send, and nothing has happened since. */
  #isDrained = false;

  constructor(private readonly options: SenderOptions) {
    this.#window = new Window(options.roundTrip, options.window, options.distantWindow);
    this.#chunkWindow = new Window(options.roundTrip);
    this.#inFlight = new InFlight(this.#window);
    this.#settlements = new SettlementWriter({
      ...options,
      stopped: this.#stopped.signal,
      unblocked: () => this.wake(),
    });
    this.#ackTimer = new AckTimer({
      clock: options.clock,
      timeoutMs: options.ackTimeoutMs,
      sent: this.#inFlight.byId,
      unansweredBytes: () => this.unansweredBytes,
      probe: options.probe,
      expired: (entries) => {
        options.log.warn("no ACK came in time; sending again", { messages: spanOf(entries) });
        this.#giveUp(entries);
      },
    });
    this.#unwatch = options.outbox.watch(() => this.wake());
  }

  get unansweredBytes(): number {
    return this.#window.bytes + this.#chunkWindow.bytes;
  }

  /** Whether any message awaits its answer. */
  get isSending(): boolean {
    return this.#inFlight.byId.size > 0;
  }

  /** What the receiver still lacks of the large messages that are under way. */
  get uploadBytesLeft(): number {
    return [...this.#inFlight.byId.values()].reduce((sum, { upload }) => sum + (upload?.bytesLeft ?? 0), 0);
  }

  /** The id of each message or run that awaits its answer. */
  get idsInFlight(): Iterable<string> {
    return this.#inFlight.byId.keys();
  }

  /** The size of the largest entry in flight, by `sizeOf`; 0 if there is none. */
  get largestUnansweredBytes(): number {
    return [...this.#inFlight.byId.values()].reduce(
      (most, { bytes }) => Math.max(most, bytes - MESSAGE_OVERHEAD_BYTES),
      0,
    );
  }

  /** Looks again at what may be sent. */
  wake(): void {
    const wasIdle = this.#state === "idle";
    this.#state = "run_again";
    this.#isDrained = false;
    if (wasIdle) void this.#run();
  }

  /** Settles what the peer has answered. An answer for a message that is not in flight is late, and is ignored. */
  answer(answers: readonly RangeAck[]): void {
    const nowMs = this.options.clock.monotonicMs();
    const wallMs = this.options.clock.wallMs();
    const byLane = new Map<SendingLane, Settlement[]>();
    for (const answer of answers) {
      const { outcome } = answer;
      const refused = outcome.kind === "busy" || outcome.kind === "failed";
      for (const entry of this.#inFlight.answeredBy(answer)) {
        const { lane, span } = entry;
        this.#inFlight.remove(entry, outcome === UNANSWERED || entry.upload ? undefined : nowMs - entry.sentMs);
        lane.halted ||= refused || outcome === UNANSWERED;
        lane.limit = refused ? 1 : lane.limit + (outcome.kind === "accepted" ? span : 0);
        const settlements = byLane.get(lane) ?? [];
        byLane.set(lane, settlements);
        const sentAt = Math.round(wallMs - (nowMs - entry.sentMs));
        for (const { id, sequence, previous } of entry.messages) {
          settlements.push({ id, sequence, previous, outcome, sentAt });
        }
      }
    }
    for (const [lane, settlements] of byLane) this.#settlements.settle(lane, settlements);
    if (!this.#isDrained || byLane.keys().some((lane) => lane.halted)) this.wake();
  }

  /** Notes how much of a large message the peer has. */
  progress(id: string, offset: number): void {
    const entry = this.#inFlight.byId.get(id);
    if (!entry?.upload) return;
    entry.sentMs = this.options.clock.monotonicMs();
    entry.readMs = undefined;
    entry.upload.progress(offset);
  }

  /** Returns what is in flight to pending. It counts as sent only if the peer `mayHaveRead` it. */
  async stop(mayHaveRead: boolean): Promise<void> {
    this.#stopped.abort();
    this.#unwatch();
    this.#ackTimer.stop();
    this.#cancelAlarm?.();
    if (mayHaveRead) this.#giveUp([...this.#inFlight.byId.values()]);
    for (const entry of this.#inFlight.byId.values()) this.#inFlight.remove(entry);
    await this.#settlements.flush();
    for (const lane of this.#lanes.values()) this.#settlements.note(lane);
  }

  async #run(): Promise<void> {
    const { clock, log } = this.options;
    while (this.#state === "run_again" && !this.#stopped.signal.aborted) {
      this.#state = "running";
      try {
        if (!await this.#round()) continue;
        if (!this.#isDrained) this.#state = "run_again";
        // Lets the frame leave, and answers and new work come in, before the next batch.
        await new Promise<void>((resolve) => clock.soon(resolve));
      } catch (error) {
        log.error("could not read the outbox; will try again", { error: messageOf(error) });
        await sleep(clock, RETRY_MS, this.#stopped.signal);
        this.#state = "run_again";
      }
    }
    this.#state = "idle";
  }

  /** A batch for each channel in turn, up to the first that has more. After that, a small one for each idle channel. */
  async #round(): Promise<boolean> {
    const { outbox, permits, clock, window, rate } = this.options;
    const round: Round = { sent: false, isBacklogged: false, alarmMs: Infinity, turnFraction: 0 };
    const passedOver: SendingLane[] = [];
    const waiting = await outbox.channels();
    const isSent = ({ channel, last = Infinity }: WaitingChannel): boolean => {
      const { halted, cursor } = this.#lanes.get(channel)!;
      return !halted && cursor >= last;
    };
    for (const entry of waiting) {
      const { channel, replays } = entry;
      if (!this.#lanes.has(channel)) this.#lanes.set(channel, new SendingLane(channel, replays));
      const lane = this.#lanes.get(channel)!;
      lane.catchUp(replays);
      if (isSent(entry) || lane.allowance <= 0 || this.#settlements.isBehind(lane) || !permits(channel)) continue;
      if (!round.isBacklogged && this.#window.hasAmpleRoom) {
        await this.#feedInFull(lane, round);
      } else if (lane.unanswered === 0) passedOver.push(lane);
    }
    passedOver.sort((a, b) => a.servedMs - b.servedMs);
    // Under a cap each full batch takes long. So short ones go first, and a round ends with its first full one.
    if (rate.isCapped) passedOver.sort((a, b) => Number(a.isBacklogged) - Number(b.isBacklogged));
    for (const lane of passedOver) {
      if (!this.#window.overdrawn) {
        const bytes = Math.max(SMALL_BATCH.bytes, Math.min(2 * MAX_RUN_BYTES, this.#window.limitBytes / 16));
        await this.#feed(lane, Math.min(SMALL_BATCH.count, window), bytes, round);
        if (rate.isCapped && lane.isBacklogged && lane.unanswered > 0) break;
      }
    }
    this.#cancelAlarm?.();
    if (round.alarmMs < Infinity && !this.#stopped.signal.aborted) {
      this.#cancelAlarm = clock.after(round.alarmMs, () => this.wake());
    }
    this.#isDrained = this.#state === "running" && waiting.every(isSent);
    return round.sent;
  }

  /** One batch, or all that is fresh: a commit can bring many batches, which would else have to be read back. */
  async #feedInFull(lane: SendingLane, round: Round): Promise<void> {
    for (let hasMoreFresh = true; hasMoreFresh && this.#window.hasAmpleRoom;) {
      const { freeCount, freeBytes } = this.#window;
      hasMoreFresh = await this.#feed(lane, Math.min(BATCH.count, freeCount), Math.min(BATCH.bytes, freeBytes), round);
    }
  }

  /** Sends one batch. True if more that is fresh waits behind it. */
  async #feed(
    lane: SendingLane,
    maxCount: number,
    maxBytes: number,
    round: Round,
  ): Promise<boolean> {
    const { outbox, frames, clock, rate } = this.options;
    const open = (): boolean => lane.allowance > 0 && frames.holds.size === 0 && !this.#stopped.signal.aborted;
    if (!open()) return false;
    const gatherMs = lane.gathersUntilMs - clock.monotonicMs();
    if (gatherMs > 0) {
      round.alarmMs = Math.min(round.alarmMs, gatherMs);
      return false;
    }
    if (rate.isCapped && round.turnFraction <= 0) {
      await rate.turn("batches");
      round.turnFraction = 1;
    }
    const page = await outbox.read(
      lane.channel,
      lane.cursor,
      Math.min(maxCount, lane.allowance),
      Math.min(maxBytes, rate.frameBytes),
    );
    const { waitMs, hasMore } = page;
    const messages = frames.fit(page.messages, rate.wholeBytes);
    round.alarmMs = Math.min(round.alarmMs, waitMs ?? Infinity);
    // An answer may have halted the lane during the read.
    if (!messages[0] || !open()) return false;

    const special = messages.findIndex((message) => message.large || frames.methodFor(message) !== "whole");
    if (special === 0) {
      if (lane.unanswered > 0 || !this.#sendAlone(lane, messages[0])) return false;
      lane.isBacklogged = false;
      const isOffer = frames.methodFor(messages[0]) === "chunks";
      round.turnFraction -= (isOffer ? ENVELOPE_BYTES : sizeOf(messages[0])) / rate.frameBytes;
    } else {
      const { after } = lane;
      const ordinary = special < 0 ? messages : messages.slice(0, special);
      const nowMs = clock.monotonicMs();
      const bytesBefore = this.#window.bytes;
      const groups = groupsOf(ordinary, frames.grouping);
      for (const group of groups) this.#noteSent(lane, group, group.reduce((sum, one) => sum + sizeOf(one), 0), nowMs);
      frames.sendSmall(lane.channel, after, groups);
      const isFull = hasMore || ordinary.length >= maxCount;
      lane.isBacklogged = isFull;
      round.isBacklogged ||= isFull && !page.isFresh;
      round.turnFraction -= isFull ? 1 : (this.#window.bytes - bytesBefore) / rate.frameBytes;
      const isTrickle = !isFull &&
        this.#window.bytes - bytesBefore < Math.min(GATHER.maxBytes, maxBytes / 2);
      const gatherMs = Math.min(GATHER.maxMs, Math.max(GATHER.minMs, ordinary.length * GATHER.msEach));
      if (isTrickle && ordinary.length >= GATHER.minCount) {
        // One deadline for all lanes, so that their batches leave together and share the receiver's fsync.
        if (this.#gathersUntilMs <= nowMs) this.#gathersUntilMs = nowMs + gatherMs;
        lane.gathersUntilMs = this.#gathersUntilMs;
      }
    }
    round.sent = true;
    this.#settlements.note(lane);
    this.#ackTimer.start();
    return Boolean(page.isFresh && hasMore) && !rate.isCapped;
  }

  /** For a message that is large, or too large. False if it has to wait. */
  #sendAlone(lane: SendingLane, message: Outgoing): boolean {
    const { frames, clock, log, rate } = this.options;
    const { id, large } = message;
    const method = frames.methodFor(message);
    if (method === "wait") return false;
    const entry = this.#noteSent(lane, [message], method === "whole" ? sizeOf(message) : 0, clock.monotonicMs());
    if (typeof method === "object") {
      // Nothing may pass it until it is a dead letter on disk.
      lane.halted = true;
      this.answer([{ id, span: 1, outcome: method }]);
      return true;
    }
    const upload = new Upload(large!, this.#chunkWindow, clock, rate);
    entry.upload = upload;
    if (method === "chunks") frames.offer(lane.channel, message, large!);
    const sending = method === "chunks"
      ? upload.run((offset, data) => frames.sendChunk(lane.channel, id, offset, data))
      : frames.sendWhole(lane.channel, message, large!);
    sending.catch((error) => {
      if (this.#inFlight.byId.get(id) !== entry) return;
      log.error("could not read a large message", { message_id: id, error: messageOf(error) });
      const reason = `Its spool file cannot be read. ${messageOf(error)}`;
      lane.halted = true;
      const outcome: Outcome = hasCode(error, "decryption", "not_found")
        ? { kind: "damaged", reason }
        : { kind: "busy", reason, retryAfterMs: RETRY_MS };
      this.answer([{ id, span: 1, outcome }]);
    });
    return true;
  }

  #noteSent(lane: SendingLane, group: readonly Outgoing[], bytes: number, nowMs: number): SentMessages {
    lane.cursor = group.at(-1)!.sequence;
    lane.servedMs = nowMs;
    return this.#inFlight.add(lane, group, bytes + group.length * MESSAGE_OVERHEAD_BYTES, nowMs);
  }

  #giveUp(entries: readonly SentMessages[]): void {
    this.answer(entries.map(({ id, span }) => ({ id, span, outcome: UNANSWERED })));
  }
}
