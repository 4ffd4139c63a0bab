// Acknowledgments as a sink reads them.
import { replyOf, type SinkOutcome } from "../contract.ts";
import type { MllpFrame } from "./framing.ts";
import { type Hl7, HL7_CONTENT_TYPE, parseHl7 } from "./hl7.ts";

const MAX_WORDS_LENGTH = 300;
const MAX_ANSWER_LENGTH = 2000;
/** HL7's table 0357: an unsupported message type, event, processing id or version. */
const UNSUPPORTED = /^20[0-3]$/;
/** The same table: a locked record, or an error inside the application. */
const RECEIVERS_OWN = /^20[67]$/;

/** What a receiver says of one message. */
export interface ReceiverAnswer {
  /** MSA-1, such as `AA`. */
  readonly code: string;
  readonly isAccepted: boolean;
  /** MSA-2. Empty from a receiver that could not parse the message. */
  readonly controlId: string;
  readonly ack: Hl7;
  /** All of it, which for a query holds the response. */
  readonly frame: MllpFrame;
}

/** Undefined if the bytes are no acknowledgment. */
export function readAnswer(bytes: Uint8Array, tooLarge = false): ReceiverAnswer | undefined {
  const ack = parseHl7(bytes);
  const [, given = "", controlId = ""] = ack?.segments("MSA")[0] ?? [];
  const code = given.trim().toUpperCase();
  if (!ack || !/^[AC][AER]$/.test(code)) return undefined;
  return {
    code,
    isAccepted: code.endsWith("A"),
    controlId: ack.readable(controlId).trim(),
    ack,
    frame: { bytes, tooLarge },
  };
}

/** MSH-10, in the form in which an answer names it. */
export function controlIdOf(message: Hl7): string {
  return message.readable(message.field("MSH", 10)).trim();
}

/** What an answer means for its message. `finalCodes` blame the message, unless the error's own code says otherwise. */
export function judgeAnswer(answer: ReceiverAnswer, finalCodes: readonly string[], label: string): SinkOutcome {
  const { code, isAccepted, ack } = answer;
  if (isAccepted) return { kind: "taken", answer: textOf(ack) };
  const errors = errorCodes(ack);
  const reason = `The receiver answered ${code}. ${wordsOf(ack)}`.trim();
  const problem = `${label} answered ${code}. Check its log.`;
  if (errors.some((error) => UNSUPPORTED.test(error))) return { kind: "refused", reason, problem };
  if (!finalCodes.includes(code)) {
    const advice = `If it will never take the message, add ${code} to the setting dead_letter_on.`;
    return { kind: "failed", reason, problem: `${problem} ${advice}` };
  }
  if (!errors.some((error) => RECEIVERS_OWN.test(error))) return { kind: "refused", reason, problem };
  return { kind: "failed", reason, problem: `${label} answered ${code}, with an error of its own. Check its log.` };
}

/** An answer as the reply to a request. A refusal is one too: it is for the request's sender to read. */
export function asReply({ ack, frame: { bytes, tooLarge } }: ReceiverAnswer): SinkOutcome {
  return { kind: "taken", answer: textOf(ack), reply: replyOf(tooLarge ? undefined : bytes, HL7_CONTENT_TYPE) };
}

function textOf(ack: Hl7): string {
  return ack.readable(ack.body(MAX_ANSWER_LENGTH));
}

/** They stand in ERR-3 from version 2.5, and before that in ERR-1 or MSA-6. Warnings are left out. */
function errorCodes(ack: Hl7): string[] {
  const errors = ack.segments("ERR").filter(([, , , , severity]) => severity !== "W" && severity !== "I");
  const coded = errors.flatMap(([, old = "", , current = ""]) => [current, ack.split(old)[3] ?? ""]);
  return [...coded, ack.field("MSA", 6)].map((field) => /^\d+/.exec(field.trim())?.[0] ?? "");
}

function wordsOf(ack: Hl7): string {
  const fromErrors = ack.segments("ERR").flatMap((fields) => [1, 2, 3, 7, 8].map((position) => fields[position]));
  const fields = new Set([ack.field("MSA", 3), ack.field("MSA", 6), ...fromErrors].filter(Boolean));
  return ack.readable([...fields].join("; ")).slice(0, MAX_WORDS_LENGTH).toWellFormed();
}
