import { expectsReply } from "../../messages/requests/request.ts";
import { type IntegrationSetup, type Sink, type SinkMessage, type SinkOutcome, type SinkResult } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { FileProgress } from "./file_progress.ts";
import { MLLP_PORT } from "./framing.ts";
import { findMessages, NOT_HL7, type OutgoingHl7, PayloadCursor } from "./payload_messages.ts";
import { ReceiverLink } from "./receiver_link.ts";
import type { Hl7Section } from "./sections.ts";

/** The sink for these settings. */
export function create(setup: IntegrationSetup): Sink {
  return new MllpSink(setup);
}

/** Sends each HL7 message of a payload in a frame of its own. It has a connection for each delivery under way. */
class MllpSink implements Sink {
  readonly awaitsReplies = true;
  readonly #endpoint: Endpoint;
  readonly #idleLinks: ReceiverLink[] = [];
  readonly #progress = new FileProgress();

  constructor(private readonly setup: IntegrationSetup) {
    this.#endpoint = new Endpoint(setup, MLLP_PORT);
  }

  async test(signal: AbortSignal): Promise<string> {
    (await this.#endpoint.dial(signal)).destroy();
    return `${this.#endpoint.label} takes connections.`;
  }

  async deliver(payload: SinkMessage, signal: AbortSignal): Promise<SinkResult> {
    const nowMs = this.setup.host.clock.monotonicMs();
    const sections = await findMessages(payload);
    if (typeof sections === "string") return { kind: "unfit", reason: sections };
    if (sections.length === 0) this.setup.leaveOut("empty_batch");
    await using cursor = new PayloadCursor(payload);
    const link = this.#idleLinks.pop() ?? new ReceiverLink(this.setup, this.#endpoint);
    const isRequest = expectsReply(payload.heading) && sections.length === 1;
    const replyByMs = isRequest ? nowMs + (payload.expiresInMs ?? Infinity) : undefined;
    const open = async (section: Hl7Section): Promise<OutgoingHl7 | undefined> => {
      const message = await cursor.open(section);
      return message && { ...message, replyByMs };
    };
    const send = async (section: Hl7Section): Promise<SinkResult> => {
      const message = await open(section);
      if (!message) return { kind: "unfit", reason: NOT_HL7 };
      return await link.send(message, async () => (await open(section))!, signal);
    };
    try {
      return sections.length === 1 ? await send(sections[0]!) : await this.#sendFile(payload, sections, send);
    } finally {
      this.#idleLinks.push(link);
    }
  }

  close(): void {
    for (const link of this.#idleLinks) link.close();
  }

  /** Sends those that the receiver has not taken yet. It passes a refused one, and stops at any other failure. */
  async #sendFile(
    payload: SinkMessage,
    sections: readonly Hl7Section[],
    send: (section: Hl7Section) => Promise<SinkResult>,
  ): Promise<SinkOutcome> {
    const file = this.#progress.of(payload, sections.length);
    const provisional: Promise<void>[] = [];
    try {
      for (const [index, section] of sections.entries()) {
        if (file.isTaken(index)) continue;
        const result = await send(section);
        if (result.kind === "provisional") {
          provisional.push(result.outcome.then((outcome) => file.note(index, outcome)));
        } else file.note(index, result);
        if (file.mustStop) break;
      }
    } finally {
      await Promise.all(provisional);
    }
    const answer = `The receiver took all ${sections.length} HL7 messages of it.`;
    return file.failure() ?? { kind: "taken", answer, afterAck: () => Promise.resolve(this.#progress.forget(payload)) };
  }
}
