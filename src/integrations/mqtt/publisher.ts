import type { IPublishPacket, Packet } from "mqtt-packet";
import { messageOf } from "../../base/errors.ts";
import type { SinkOutcome } from "../contract.ts";
import { FIRST_FAILURE_CODE } from "./packets.ts";
import { describeCode, disconnectProblem } from "./reason_codes.ts";
import type { MqttSession } from "./session.ts";

const MAX_PACKET_ID = 0xffff;
/** The reason codes of MQTT 5 that blame the message. */
const REFUSALS: ReadonlyMap<number, string> = new Map([
  [0x90, "The broker does not accept its topic."],
  [0x95, "It is larger than the broker accepts."],
  [0x99, "The broker does not accept its payload's format."],
]);
/** Those that a message may have caused, and a broken broker or a wrong login as well. */
const ERRORS = [0x80, 0x81, 0x82, 0x83, 0x87];

/** The outcome of a message that is known to be too large without sending it. */
export const TOO_LARGE: SinkOutcome = { kind: "unfit", reason: REFUSALS.get(0x95)! };

/** How a publication ended. `interrupted`: the connection ended under several, and any of them may be the cause. */
export type PublishOutcome = SinkOutcome | { readonly kind: "interrupted"; readonly problem: string };

/** The publications of one connection that await their PUBACK. */
export class Publisher {
  readonly #pending = new Map<number, PromiseWithResolvers<PublishOutcome>>();
  #packetId = 0;

  constructor(readonly session: MqttSession) {
    void this.#readAnswers();
  }

  /** False once the connection has ended. */
  get isOpen(): boolean {
    return !this.session.connection.signal.aborted;
  }

  /** Waits until the broker's Receive Maximum allows one more, or with `alone` until nothing is pending. */
  async untilRoom(alone: boolean): Promise<void> {
    const limit = alone ? 1 : this.session.connack.properties?.receiveMaximum || MAX_PACKET_ID;
    while (this.#pending.size >= limit) await Promise.race([...this.#pending.values()].map(({ promise }) => promise));
  }

  /** Resolves once the packet is written, with its outcome still to come. */
  async publish(packet: IPublishPacket): Promise<{ outcome: Promise<PublishOutcome> }> {
    const { session, session: { connection } } = this;
    connection.signal.throwIfAborted();
    const messageId = this.#nextPacketId();
    const bytes = session.encode({ ...packet, messageId });
    if (bytes.length > (session.connack.properties?.maximumPacketSize ?? Infinity)) {
      return { outcome: Promise.resolve(TOO_LARGE) };
    }
    const answer = Promise.withResolvers<PublishOutcome>();
    this.#pending.set(messageId, answer);
    // A broker may hang up in the middle of a packet that is too large. `#readAnswers` sees that too.
    await session.send(bytes).catch(() => {});
    return { outcome: answer.promise.finally(connection.deadline(session.timeoutMs, "acknowledge a message")) };
  }

  #nextPacketId(): number {
    do this.#packetId = this.#packetId % MAX_PACKET_ID + 1; while (this.#pending.has(this.#packetId));
    return this.#packetId;
  }

  async #readAnswers(): Promise<void> {
    try {
      for (;;) for (const packet of await this.session.connection.read(Infinity)) this.#take(packet);
    } catch (error) {
      // MQTT 3.1.1 has no other way to refuse a message than to hang up.
      const problem = `${messageOf(error)} A broker may also hang up on a message that is too large or not allowed.`;
      this.#endAll({ kind: "unanswered", problem });
    }
  }

  #take(packet: Packet): void {
    const { connection } = this.session;
    if (packet.cmd === "disconnect") {
      const code = packet.reasonCode ?? 0;
      this.#endAll(failureOf(code, disconnectProblem(connection.label, code)));
      connection.close();
    } else if (packet.cmd === "puback") {
      this.#pending.get(packet.messageId!)?.resolve(pubackOutcome(packet.reasonCode ?? 0, connection.label));
      this.#pending.delete(packet.messageId!);
    }
  }

  #endAll(outcome: SinkOutcome & { problem: string }): void {
    const isUnclear = this.#pending.size > 1 && outcome.kind !== "later";
    for (const { resolve } of this.#pending.values()) {
      resolve(isUnclear ? { kind: "interrupted", problem: outcome.problem } : outcome);
    }
    this.#pending.clear();
  }
}

function pubackOutcome(code: number, label: string): SinkOutcome {
  if (code < FIRST_FAILURE_CODE) return { kind: "taken", answer: `The broker answered PUBACK with code ${code}.` };
  const advice = "Check the broker's access rules, limits and log.";
  return failureOf(code, `${label} did not take a message (${describeCode(code)}). ${advice}`);
}

function failureOf(code: number, problem: string): SinkOutcome & { problem: string } {
  const reason = REFUSALS.get(code);
  if (reason) return { kind: "refused", reason, problem };
  return ERRORS.includes(code) ? { kind: "failed", problem } : { kind: "later", problem };
}
