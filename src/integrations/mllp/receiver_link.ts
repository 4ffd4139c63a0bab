import { StowlineError } from "../../base/errors.ts";
import { type IntegrationSetup, type SinkOutcome, type SinkResult, TAKEN } from "../contract.ts";
import type { Endpoint } from "../endpoint.ts";
import { ackCode, ackConditions } from "./ack_rules.ts";
import { streamOfSocket } from "./byte_stream.ts";
import { settlesWithin } from "./frame_reader.ts";
import type { OutgoingHl7 } from "./payload_messages.ts";
import { asReply, controlIdOf, judgeAnswer, type ReceiverAnswer } from "./receiver_answer.ts";
import { ReceiverConnection, type ReceiverEvents } from "./receiver_connection.ts";

// How long a message that asks for no ACK on success is given to draw a refusal.
const SILENCE_MS = 1000;
// How long a new connection is watched for a hang-up. A proxy whose receiver is down accepts, and then hangs up.
const GREETING_MS = 100;
// Some receivers hang up after each answer, yet still take a message that crosses the hang-up, which then goes twice.
// So a connection is used a second time only after it has outlived its first answer by this long.
const PROBATION_MS = 500;
// Many receivers send the application's answer by a connection of their own, or never, and must not be slow for that.
const BRIEF_WAIT_MS = 500;
// The rest of a request's time is for the way back, so that its sender at least gets the commit ACK.
const REPLY_WAIT_SHARE = 0.8;

/** The receiver has the message, but its application has said nothing yet. */
interface Committed {
  readonly kind: "committed";
  readonly answer?: ReceiverAnswer;
}

/** Hands a receiver one message at a time, over a connection that it opens when it needs one. */
export class ReceiverLink {
  #connection: ReceiverConnection | undefined;
  /** The messages that the receiver has committed and may still refuse, by control id. */
  readonly #provisional = new Map<string, Promise<SinkOutcome>>();
  #lastControlId: string | undefined;
  #trustedFromMs = 0;
  /** Whether the receiver sends the application's answer on this connection, as far as is known. */
  #answersAfterCommit: boolean | undefined;
  #sendsOnlyCommitBlocks = false;

  constructor(private readonly setup: IntegrationSetup, private readonly endpoint: Endpoint) {}

  /** Throws if there is no connection to be had. `again` reads the message anew. */
  async send(message: OutgoingHl7, again: () => Promise<OutgoingHl7>, signal: AbortSignal): Promise<SinkResult> {
    const { clock } = this.setup.host;
    const controlId = controlIdOf(message.header);
    await this.#provisional.get(controlId);
    // A late second answer to the last message must not pass for the answer to this one.
    if (controlId === this.#lastControlId) {
      await Promise.all(this.#provisional.values());
      this.close();
    }
    this.#lastControlId = controlId;
    const probationMs = this.#trustedFromMs - clock.monotonicMs();
    if (this.#connection && probationMs > 0) await settlesWithin(this.#connection.ended, probationMs, clock);
    if (this.#connection?.isOpen) {
      const result = await this.#exchange(this.#connection, message, signal);
      // A receiver may close an idle connection just as it is used again.
      if (result !== "closed") return result;
      message = await again();
    }
    const connection = await this.#dial(signal);
    // Without an ACK, a hang-up passes for success.
    if (!ackCode(message.header, "stored")) await this.#assertStaysOpen(connection);
    const result = await this.#exchange(connection, message, signal);
    this.#trustedFromMs = clock.monotonicMs() + PROBATION_MS;
    if (result !== "closed") return result;
    // If it hangs up without a message too, then that is an outage.
    await this.#assertStaysOpen(await this.#dial(signal));
    this.close();
    const problem = `The connection to ${this.endpoint.label} was lost before an ACK came. Check that side's log.`;
    return { kind: "unanswered", problem };
  }

  close(): void {
    this.#connection?.close();
  }

  async #dial(signal: AbortSignal): Promise<ReceiverConnection> {
    const { clock } = this.setup.host;
    const { timeoutMs } = this.endpoint;
    this.close();
    const stream = streamOfSocket(await this.endpoint.dial(signal));
    const connection = new ReceiverConnection(stream, clock, timeoutMs, (answer) => this.#noteLate(answer));
    this.#connection = connection;
    return connection;
  }

  async #assertStaysOpen({ ended }: ReceiverConnection): Promise<void> {
    if (!await settlesWithin(ended, GREETING_MS, this.setup.host.clock)) return;
    const advice = "Check that it runs, and lets this machine connect.";
    throw new StowlineError("network", `${this.endpoint.label} hangs up at once. ${advice}`);
  }

  async #exchange(
    connection: ReceiverConnection,
    message: OutgoingHl7,
    signal: AbortSignal,
  ): Promise<SinkResult | "closed"> {
    const { header, chunks } = message;
    const controlId = controlIdOf(header);
    const events = connection.expect(controlId);
    const close = (): void => connection.close();
    const finish = (): void => {
      events.forget();
      signal.removeEventListener("abort", close);
      if (!connection.isOpen) close();
    };
    signal.addEventListener("abort", close);
    if (signal.aborted) close();
    const isSent = await connection.send(chunks).catch((error) => {
      close();
      finish();
      throw error;
    });
    const first = isSent ? await this.#awaitFirst(connection, events, message) : await this.#explainCut(events);
    if (first === "closed" || first.kind !== "committed") {
      finish();
      return first;
    }
    const committed = first.answer ? this.#judge(first.answer, message) : TAKEN;
    const { application } = ackConditions(header);
    if (application !== "AL" && application !== "ER" && !(application === "SU" && message.replyByMs)) {
      finish();
      return committed;
    }
    const outcome = this.#awaitApplication(events, message).then((outcome) => outcome ?? committed).finally(() => {
      this.#provisional.delete(controlId);
      finish();
    });
    this.#provisional.set(controlId, outcome);
    return { kind: "provisional", outcome };
  }

  async #awaitFirst(
    connection: ReceiverConnection,
    events: ReceiverEvents,
    message: OutgoingHl7,
  ): Promise<SinkOutcome | Committed | "closed"> {
    const { label, timeoutMs } = this.endpoint;
    const wantsAck = ackCode(message.header, "stored") !== undefined;
    let event = await events.next(wantsAck ? timeoutMs : Math.min(timeoutMs, SILENCE_MS));
    if (event === "accepted") {
      // In release 2, the next message must wait for an ACK that follows the commit block.
      if (!wantsAck || this.#sendsOnlyCommitBlocks) return { kind: "committed" };
      event = await events.next(this.setup.values.durationMs("refusal_wait"));
      this.#sendsOnlyCommitBlocks = event === undefined;
      if (typeof event !== "object") return TAKEN;
    }
    if (typeof event === "object") {
      return event.code === "CA" ? { kind: "committed", answer: event } : this.#judge(event, message);
    }
    if (event === "refused") return { kind: "failed", problem: `${label} answered with a NAK block. Check its log.` };
    if (event === "closed") return !wantsAck && await connection.hasReadAll() ? TAKEN : "closed";
    if (!wantsAck) return { kind: "committed" };
    connection.close();
    const problem =
      `${label} sent no ACK with the message's control id in MSA-2 within ${timeoutMs} ms. Check its log.`;
    return { kind: "unanswered", problem };
  }

  /** A receiver may refuse a large message before its end, and hang up. */
  async #explainCut(events: ReceiverEvents): Promise<SinkOutcome | "closed"> {
    const event = await events.next(0);
    return typeof event === "object" && !event.isAccepted ? this.#judge(event) : "closed";
  }

  /** Undefined if the application says nothing. */
  async #awaitApplication(events: ReceiverEvents, message: OutgoingHl7): Promise<SinkOutcome | undefined> {
    const { clock } = this.setup.host;
    const isAlwaysSent = ackConditions(message.header).application !== "ER";
    const nowMs = clock.monotonicMs();
    const deadlineMs = nowMs + this.#applicationWaitMs(isAlwaysSent, message.replyByMs && message.replyByMs - nowMs);
    while (true) {
      const event = await events.next(Math.max(0, deadlineMs - clock.monotonicMs()));
      if (event === undefined && isAlwaysSent) this.#answersAfterCommit = false;
      if (event === undefined || event === "closed") return undefined;
      if (typeof event !== "object" || event.code === "CA") continue;
      this.#answersAfterCommit = true;
      const outcome = this.#judge(event, message);
      return outcome.kind === "failed" ? { ...outcome, isKept: true } : outcome;
    }
  }

  #applicationWaitMs(isAlwaysSent: boolean, replyWithinMs: number | undefined): number {
    const waitMs = this.setup.values.durationMs("refusal_wait");
    if (replyWithinMs !== undefined) {
      return Math.min(isAlwaysSent ? this.endpoint.timeoutMs : waitMs, REPLY_WAIT_SHARE * replyWithinMs);
    }
    if (!isAlwaysSent || this.#answersAfterCommit === undefined) return waitMs;
    return this.#answersAfterCommit ? Math.max(waitMs, this.endpoint.timeoutMs) : Math.min(waitMs, BRIEF_WAIT_MS);
  }

  #judge(answer: ReceiverAnswer, message?: OutgoingHl7): SinkOutcome {
    if (message?.replyByMs !== undefined) return asReply(answer);
    return judgeAnswer(answer, this.setup.values.list("dead_letter_on"), this.endpoint.label);
  }

  #noteLate({ code, isAccepted }: ReceiverAnswer): void {
    if (code.startsWith("A")) this.#answersAfterCommit = true;
    if (isAccepted) return;
    this.setup.leaveOut("late_refusal");
    const warning = "a receiver refused a message that was settled already: check its log, and raise refusal_wait";
    this.setup.host.log.warn(warning, { integration: this.setup.name, code });
  }
}
