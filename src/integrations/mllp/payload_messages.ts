// The HL7 messages in a payload, which may be a whole file. It is read as a stream, and never held.
import { Buffer } from "node:buffer";
import { sniffEncoding } from "../../base/text/text.ts";
import type { SinkMessage } from "../contract.ts";
import { END } from "./framing.ts";
import { HEAD_BYTES, type Hl7, parseHl7 } from "./hl7.ts";
import { type Hl7Section, messageSections, SectionScanner } from "./sections.ts";

const MAX_MESSAGES = 100_000;

/** Why a payload that is not HL7 cannot be sent. */
export const NOT_HL7 = "It is not an HL7 v2 message: it does not start with an MSH segment.";

/** One message on its way out. */
export interface OutgoingHl7 {
  /** Set for a request: when its sender stops waiting, by the monotonic clock. */
  readonly replyByMs?: number;
  readonly header: Hl7;
  /** Its bytes, which can be read once. */
  readonly chunks: AsyncIterable<Uint8Array>;
}

/** Where the payload's messages are, or why it cannot be sent. */
export async function findMessages(payload: SinkMessage): Promise<Hl7Section[] | string> {
  const scanner = new SectionScanner(MAX_MESSAGES);
  let lastByte: number | undefined;
  let holdsEnd = false;
  let isUtf16: boolean | undefined;
  for await (const chunk of payload.chunks()) {
    const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    isUtf16 ??= sniffEncoding(bytes) !== "utf-8";
    holdsEnd ||= bytes.includes(END) || (lastByte === END[0] && bytes[0] === END[1]);
    lastByte = bytes.at(-1);
    scanner.push(bytes);
  }
  const sections = scanner.finish();
  const messages = messageSections(sections);
  if (!sections[0] || sections[0].name === "stray") return NOT_HL7;
  if (holdsEnd) {
    const advice = isUtf16 ? " They are part of a letter in UTF-16, so send it in UTF-8." : "";
    return `It contains the bytes 0x1C 0x0D, which would end its MLLP frame.${advice}`;
  }
  if (messages.length > MAX_MESSAGES) return `It holds more than ${MAX_MESSAGES} HL7 messages. Send it in parts.`;
  const last = sections.at(-1)!;
  return last.name === "stray" ? `The segment at byte ${last.start} belongs to no message of the batch.` : messages;
}

/** Reads messages out of a payload. While they are asked for in order, it is read only once. */
export class PayloadCursor implements AsyncDisposable {
  #chunks: AsyncIterator<Uint8Array> | undefined;
  #chunk: Uint8Array = new Uint8Array();
  /** Of `#chunk` in the payload. */
  #offset = 0;

  constructor(private readonly payload: SinkMessage) {}

  /** Undefined if the section's header cannot be read. */
  async open({ start, end }: Hl7Section): Promise<OutgoingHl7 | undefined> {
    const headEnd = Math.min(end, start + HEAD_BYTES);
    const head = Buffer.concat(await Array.fromAsync(this.#read(start, headEnd)));
    const header = parseHl7(head);
    return header && { header, chunks: this.#after(head, headEnd, end) };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#chunks?.return?.();
  }

  async *#after(head: Uint8Array, start: number, end: number): AsyncGenerator<Uint8Array> {
    yield head;
    yield* this.#read(start, end);
  }

  async *#read(start: number, end: number): AsyncGenerator<Uint8Array> {
    if (!this.#chunks || start < this.#offset) {
      await this.#chunks?.return?.();
      this.#chunks = this.payload.chunks()[Symbol.asyncIterator]();
      this.#chunk = new Uint8Array();
      this.#offset = 0;
    }
    for (let at = start; at < end;) {
      const part = this.#chunk.subarray(at - this.#offset, Math.min(end, at + HEAD_BYTES) - this.#offset);
      at += part.length;
      if (part.length > 0) yield part;
      else await this.#advance(this.#chunks);
    }
  }

  async #advance(chunks: AsyncIterator<Uint8Array>): Promise<void> {
    const next = await chunks.next();
    if (next.done) throw new Error("The payload has become shorter.");
    this.#offset += this.#chunk.length;
    this.#chunk = next.value;
  }
}
