// Acknowledgments as a source writes them: in the sender's own version, delimiters and character set.
import { Buffer } from "node:buffer";
import { randomBytes, utf8 } from "../../base/bytes/bytes.ts";
import { ackCode, ackConditions, type IntakeResult } from "./ack_rules.ts";
import { type Hl7, parseHl7 } from "./hl7.ts";

/** What an answer to something that is not HL7 is modelled on. */
const NO_MESSAGE = parseHl7(utf8("MSH|^~\\&|||||||||P|2.5"))!;
/** From HL7's table 0357, which has no code for "too large" or "full". */
const ERRORS = { noMessage: ["100", "Segment sequence error"], other: ["207", "Application internal error"] };
/** The versions that brought each change to the ACK, as `versionOf` numbers them. */
const SINCE = { trigger: 220, structure: 231, errorFields: 250, noTextInMsa: 270 };
const CONTROL_ID_PREFIX = randomBytes(5).toHex();

let answerCount = 0;

/** The answer to a message, or to something that is none. Undefined if it asks for silence. `text` is ASCII. */
export function acknowledge(
  message: Hl7 | undefined,
  result: IntakeResult,
  text: string,
  wallMs: number,
): Uint8Array | undefined {
  const code = message ? ackCode(message, result) : "AR";
  if (!code) return undefined;
  const model = message ?? NO_MESSAGE;
  const words = model.escape(text);
  const segments = [
    messageHeader(model, wallMs),
    ["MSA", code, model.field("MSH", 10), versionOf(model) < SINCE.noTextInMsa ? words : ""],
  ];
  if (result !== "stored") segments.push(errorSegment(model, message ? ERRORS.other : ERRORS.noMessage, words));
  return Buffer.concat(segments.map((fields) => encodeSegment(model, fields)));
}

/** The FHS or BHS segment that answers one, with the sender's control id as its reference. */
export function answerBatchHeader(name: "FHS" | "BHS", header: Hl7, wallMs: number): Uint8Array {
  return encodeSegment(header, [...turnedAround(name, header, wallMs), "", "", controlId(), header.field(name, 11)]);
}

/** The BTS or FTS segment that closes the answer to `header`. */
export function batchTrailer(name: "FTS" | "BTS", header: Hl7, count: number): Uint8Array {
  return header.encode(`${name}${header.separator}${count}\r`);
}

function messageHeader(model: Hl7, wallMs: number): string[] {
  const msh = (position: number): string => model.field("MSH", position);
  const { accept, application } = ackConditions(model);
  // In enhanced mode, the answer says that it wants no answer itself.
  const never = accept || application ? "NE" : "";
  const ninthToTwelfth = [ackType(model), controlId(), msh(11), msh(12)];
  return [...turnedAround("MSH", model, wallMs), ...ninthToTwelfth, "", "", never, never, "", msh(18), "", msh(20)];
}

/** A header up to its eighth field, with sender and receiver exchanged. */
function turnedAround(name: string, header: Hl7, wallMs: number): string[] {
  const time = `${new Date(wallMs).toISOString().replace(/\D/g, "").slice(0, 14)}+0000`;
  return [name, ...[2, 5, 6, 3, 4].map((position) => header.field(name, position)), header.escape(time), ""];
}

function ackType(model: Hl7): string {
  const [, trigger = "", structure] = model.split(model.field("MSH", 9));
  const version = versionOf(model);
  if (structure || version >= SINCE.structure) return ["ACK", trigger, "ACK"].join(model.component);
  return trigger && version >= SINCE.trigger ? ["ACK", trigger].join(model.component) : "ACK";
}

function errorSegment(model: Hl7, error: readonly string[], words: string): string[] {
  const coded = [...error, "HL70357"];
  if (versionOf(model) >= SINCE.errorFields) {
    return ["ERR", "", "", coded.join(model.component), "E", "", "", "", words];
  }
  return ["ERR", model.component.repeat(3) + coded.join(model.subcomponent)];
}

/** 231 for version 2.3.1. A version that cannot be read counts as 2.3, whose ACK all later ones understand. */
function versionOf(message: Hl7): number {
  const [, minor = 3, patch = 0] = /^\s*2\.(\d+)(?:\.(\d))?/.exec(message.field("MSH", 12)) ?? [];
  return 200 + 10 * Number(minor) + Number(patch);
}

/** 20 characters, which is all that MSH-10 holds before version 2.7. */
function controlId(): string {
  answerCount++;
  return CONTROL_ID_PREFIX + answerCount.toString(36).padStart(10, "0");
}

function encodeSegment(model: Hl7, fields: readonly string[]): Uint8Array {
  const count = Math.max(fields[0] === "MSA" ? 3 : 0, fields.findLastIndex(Boolean) + 1);
  return model.encode(`${fields.slice(0, count).join(model.separator)}\r`);
}
