import { Buffer } from "node:buffer";
import { KIB } from "../../base/bytes/bytes.ts";
import { sleep } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import { type IntegrationSetup, type Sink, type SinkMessage, type SinkResult, TAKEN } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { SerialQueue } from "../serial_queue.ts";
import { ParsedSocket } from "../parsed_socket.ts";
import { ackCode } from "./ack.ts";
import { Deframer, END, type MllpFrame, START } from "./framing.ts";
import { type Hl7, parseHl7, readable } from "./hl7.ts";

const DEFAULT_PORT = 2575;
const MAX_ACK_BYTES = 64 * KIB;
// How long a message that asks for no ACK on success is given to draw a refusal.
const SILENCE_MS = 1000;
// Some receivers hang up after each answer, yet still take a message that crosses the hang-up, which then goes twice.
// So a connection is used a second time only after it has outlived its first answer by this long.
const PROBATION_MS = 500;
const MAX_REASON_LENGTH = 300;
/** HL7 table 0357: an unsupported message type, event, processing id or version. */
const UNSUPPORTED = /^20[0-3]\b/;

export function create(setup: IntegrationSetup): Sink {
  return new MllpSink(setup);
}

/** One connection and one message at a time, which is all that many HL7 receivers allow. */
class MllpSink implements Sink {
  readonly #endpoint: Endpoint;
  readonly #turns = new SerialQueue();
  #connection: ParsedSocket<MllpFrame> | undefined;
  #lastControlId: string | undefined;
  #trustedFromMs = 0;

  constructor(private readonly setup: IntegrationSetup) {
    this.#endpoint = new Endpoint(setup, DEFAULT_PORT);
  }

  async test(signal: AbortSignal): Promise<string> {
    (await this.#endpoint.dial(signal)).destroy();
    return `${this.#endpoint.label} takes connections.`;
  }

  async deliver(outgoing: SinkMessage, signal: AbortSignal): Promise<SinkResult> {
    const message = await examine(outgoing);
    if (typeof message === "string") return { kind: "refused", reason: message };
    return await this.#turns.take(async () => {
      // A late second answer to the last message must not pass for the answer to this one.
      if (message.field("MSH", 10) === this.#lastControlId) this.close();
      this.#lastControlId = message.field("MSH", 10);
      const { clock } = this.setup.host;
      const probationMs = this.#trustedFromMs - clock.monotonicMs();
      if (probationMs > 0) await sleep(clock, probationMs, this.#connection?.signal);
      const reused = this.#connection?.signal.aborted === false;
      return await this.#exchange(outgoing, message, signal).catch((error) => {
        // A receiver may close an idle connection just as it is used again.
        if (!reused || !hasCode(error, "network")) throw error;
        return this.#exchange(outgoing, message, signal);
      });
    });
  }

  close(): void {
    this.#connection?.close();
  }

  async #exchange(outgoing: SinkMessage, message: Hl7, signal: AbortSignal): Promise<SinkResult> {
    const { label, timeoutMs } = this.#endpoint;
    const isNew = this.#connection?.signal.aborted !== false;
    if (isNew) {
      const socket = await this.#endpoint.dial(signal);
      const deframer = new Deframer(MAX_ACK_BYTES);
      this.#connection = new ParsedSocket(
        socket,
        label,
        this.setup.host.clock,
        (bytes) => deframer.push(bytes),
        MAX_ACK_BYTES,
      );
    }
    const connection = this.#connection!;
    using _closing = connection.closeOn(signal);
    try {
      await connection.read(Infinity, 0);
      // A small message goes in one write, since some receivers take one packet for one frame.
      let pending = START;
      for await (const chunk of outgoing.chunks()) {
        if (pending !== START) await connection.write(pending, timeoutMs);
        pending = pending === START ? Buffer.concat([START, chunk]) : chunk;
      }
      await connection.write(Buffer.concat([pending, END]), timeoutMs);
      return await this.#awaitAnswer(connection, message);
    } catch (error) {
      connection.close();
      throw error;
    } finally {
      if (isNew) this.#trustedFromMs = this.setup.host.clock.monotonicMs() + PROBATION_MS;
    }
  }

  async #awaitAnswer(connection: ParsedSocket<MllpFrame>, message: Hl7): Promise<SinkResult> {
    const { clock } = this.setup.host;
    const { label, timeoutMs } = this.#endpoint;
    const wantsAck = ackCode(message, "stored") !== undefined;
    const deadlineMs = clock.monotonicMs() + (wantsAck ? timeoutMs : Math.min(timeoutMs, SILENCE_MS));
    for (let leftMs; (leftMs = deadlineMs - clock.monotonicMs()) > 0;) {
      const [received] = await connection.read(1, leftMs);
      const ack = received && parseHl7(received.bytes);
      const result = ack && this.#judge(ack, message);
      if (result) return result;
    }
    connection.signal.throwIfAborted();
    if (!wantsAck) return TAKEN;
    throw new StowlineError(
      "timeout",
      `${label} sent no ACK with the message's control id in MSA-2 within ${timeoutMs} ms. Check its log.`,
    );
  }

  /** Undefined if this is no answer to the message. */
  #judge(ack: Hl7, message: Hl7): SinkResult | undefined {
    const [code, answered] = [ack.field("MSA", 1).trim().toUpperCase(), readable(ack, ack.field("MSA", 2)).trim()];
    const matches = answered === readable(message, message.field("MSH", 10)).trim();
    if (code === "AA" || code === "CA") return matches ? TAKEN : undefined;
    // A receiver that could not parse the message cannot name it either.
    if (!/^[AC][ER]$/.test(code) || (!matches && answered !== "")) return undefined;
    if (this.setup.values.list("dead_letter_on").includes(code) || UNSUPPORTED.test(ack.field("ERR", 3))) {
      const words = [ack.field("MSA", 3), ...[1, 3, 7, 8].map((at) => ack.field("ERR", at))].filter(Boolean).join("; ");
      const reason = `The receiver answered ${code}. ${readable(ack, words).slice(0, MAX_REASON_LENGTH)}`;
      return { kind: "refused", reason: reason.trim() };
    }
    const advice = `Check its log. If it will never take the message, add ${code} to the setting dead_letter_on.`;
    return { kind: "later", problem: `${this.#endpoint.label} answered ${code}. ${advice}` };
  }
}

/** The message's header, or why it cannot be sent. */
async function examine(outgoing: SinkMessage): Promise<Hl7 | string> {
  let message: Hl7 | undefined;
  let tail: Uint8Array = Buffer.alloc(0);
  for await (const chunk of outgoing.chunks()) {
    if (!(message ??= parseHl7(chunk))) break;
    const bytes = Buffer.concat([tail, chunk]);
    if (bytes.includes(END)) return "It contains the bytes 0x1C 0x0D, which would end its MLLP frame.";
    tail = bytes.subarray(-1);
  }
  return message ?? "It is not an HL7 v2 message: it does not start with an MSH segment.";
}
