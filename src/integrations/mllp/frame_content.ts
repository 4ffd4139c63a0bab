// What a source finds in a frame, and the answer that the frame gets.
import { Buffer } from "node:buffer";
import { sniffEncoding } from "../../base/text/text.ts";
import { acknowledge, answerBatchHeader, batchTrailer } from "./ack.ts";
import { ackCode, type IntakeResult } from "./ack_rules.ts";
import type { MllpFrame } from "./framing.ts";
import { codeUnits, type Hl7, parseBatchHeader, parseHl7 } from "./hl7.ts";
import { messageSections, SectionScanner } from "./sections.ts";

const MAX_MESSAGES = 10_000;

/** Why a frame is refused: the word that it is counted under, and what its sender is told. */
export const REFUSALS = {
  too_large: "The message is too large",
  not_hl7: "The message does not start with an MSH segment",
  xml: "The message is XML. Send HL7 v2 with delimiters and an MSH segment",
  utf32: "The message is in UTF-32. Send it in UTF-8",
  utf16_framing: "The MLLP start and end are in UTF-16. Send them as single bytes",
  bad_batch: "The batch has a segment that belongs to no message",
  batch_too_long: `The batch has more than ${MAX_MESSAGES} messages`,
  store_unavailable: "The message cannot be stored now so send it again later",
  no_answer: "The application did not answer in time so send it again later",
  refused: "The application refused the message",
  answer_too_large: "The answer of the application is too large",
} as const;

/** A key of `REFUSALS`. */
export type FrameRefusal = keyof typeof REFUSALS;

/** One message of a frame. */
export interface FramedMessage {
  readonly name: "MSH";
  readonly header: Hl7;
  readonly bytes: Uint8Array;
}

type BatchHeader = { readonly name: "FHS" | "BHS"; readonly header: Hl7 };

/** A frame's messages, in order, with any batch headers between them. */
export interface FrameContent {
  readonly parts: readonly (FramedMessage | BatchHeader)[];
  readonly messages: readonly FramedMessage[];
  /** Why it can never be stored. Then it has at most its first message, as a model for the answer. */
  readonly flaw?: FrameRefusal;
}

/** Splits a frame into its messages. */
export function readFrame({ bytes, tooLarge }: MllpFrame): FrameContent {
  const scanner = new SectionScanner(MAX_MESSAGES);
  scanner.push(bytes);
  const sections = scanner.finish();
  const found = messageSections(sections).map(({ start, end }) => bytes.subarray(start, end));
  const messages = found.flatMap((bytes): FramedMessage[] => {
    const header = parseHl7(bytes);
    return header ? [{ name: "MSH", header, bytes }] : [];
  });
  const flawed = (flaw: FrameRefusal): FrameContent => ({ parts: [], messages: messages.slice(0, 1), flaw });
  if (tooLarge) return flawed("too_large");
  if (!sections[0] || sections[0].name === "stray") return flawed(whatItIsInstead(bytes));
  if (bytes.length % 2 === 1 && sniffEncoding(bytes) !== "utf-8") return flawed("utf16_framing");
  if (found.length > MAX_MESSAGES) return flawed("batch_too_long");
  if (messages.length < found.length) return flawed(sections.length > 1 ? "bad_batch" : "not_hl7");

  const parts: (FramedMessage | BatchHeader)[] = [];
  const remaining = messages.values();
  for (const { name, start, end } of sections) {
    if (name === "stray") return flawed("bad_batch");
    if (name === "MSH") parts.push(remaining.next().value!);
    if (name !== "FHS" && name !== "BHS") continue;
    const header = parseBatchHeader(bytes.subarray(start, end), messages[0]?.header);
    if (!header) return flawed("bad_batch");
    parts.push({ name, header });
  }
  return { parts, messages };
}

/** The answer to a frame that was stored, or refused. Undefined if its sender asks for silence. */
export function answerFrame(
  { parts, messages, flaw }: FrameContent,
  refusal: FrameRefusal | undefined,
  wallMs: number,
): Uint8Array | undefined {
  const result = resultOf(refusal);
  const text = refusal ? REFUSALS[refusal] : "";
  if (flaw) return acknowledge(messages[0]?.header, result, text, wallMs);
  const acks = new Map(messages.map((message) => [message, acknowledge(message.header, result, text, wallMs)]));
  if (messages.length > 0 && !acks.values().some(Boolean)) {
    // A batch without ACKs says that all went well, which suits only a sender that asks to hear of errors.
    const isBatch = parts.length > messages.length;
    if (refusal || !isBatch || !messages.some(({ header }) => ackCode(header, "unfit"))) return undefined;
  }
  return Buffer.concat(inSameBatches(parts, acks, wallMs));
}

/** The ACKs, under headers and trailers that mirror the sender's. */
function inSameBatches(
  parts: FrameContent["parts"],
  acks: ReadonlyMap<FramedMessage, Uint8Array | undefined>,
  wallMs: number,
): Uint8Array[] {
  const segments: Uint8Array[] = [];
  const open: Partial<Record<"FHS" | "BHS", { header: Hl7; count: number }>> = {};
  const close = (name: "FHS" | "BHS"): void => {
    const closed = open[name];
    if (closed) segments.push(batchTrailer(name === "FHS" ? "FTS" : "BTS", closed.header, closed.count));
    open[name] = undefined;
  };
  for (const part of parts) {
    if (part.name === "MSH") {
      const ack = acks.get(part);
      if (ack) segments.push(ack);
      if (ack && open.BHS) open.BHS.count++;
      continue;
    }
    close("BHS");
    if (part.name === "FHS") close("FHS");
    else if (open.FHS) open.FHS.count++;
    open[part.name] = { header: part.header, count: 0 };
    segments.push(answerBatchHeader(part.name, part.header, wallMs));
  }
  close("BHS");
  close("FHS");
  return segments;
}

function resultOf(refusal: FrameRefusal | undefined): IntakeResult {
  if (!refusal) return "stored";
  return refusal === "store_unavailable" || refusal === "no_answer" ? "unavailable" : "unfit";
}

function whatItIsInstead(bytes: Uint8Array): FrameRefusal {
  const beginning = codeUnits(bytes.subarray(0, 32), "utf-8");
  if (beginning.includes("M\0\0\0S")) return "utf32";
  if (beginning.startsWith("\0\xff\xfeM")) return "utf16_framing";
  return /^[\s\0\xef\xbb\xbf\xfe\xff]*</.test(beginning) ? "xml" : "not_hl7";
}
