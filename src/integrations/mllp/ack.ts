// The rules for acknowledgments, from chapter 2 of HL7 v2.
import { randomBytes, utf8 } from "../../base/bytes/bytes.ts";
import { encodeLike, type Hl7, parseHl7 } from "./hl7.ts";

/** `unfit` is the message's fault, and `unavailable` the receiver's. */
export type IntakeResult = "stored" | "unfit" | "unavailable";

const APPLICATION_CODES = { stored: "AA", unfit: "AE", unavailable: "AR" } as const;
const COMMIT_CODES = { stored: "CA", unfit: "CR", unavailable: "CE" } as const;
/** What an answer to something that is not HL7 is modelled on. */
const NO_MESSAGE = parseHl7(utf8("MSH|^~\\&|||||||||P|2.5"))!;

/** The code that a message asks to get for a result. Undefined if it asks for silence. */
export function ackCode(message: Hl7, result: IntakeResult): string | undefined {
  const [accept, application] = [15, 16].map((at) => message.field("MSH", at).replaceAll('"', "").trim().toUpperCase());
  const wants = (condition: string): boolean => condition !== "NE" && condition !== (result === "stored" ? "ER" : "SU");
  // Original mode. To acknowledge an acknowledgment would never end.
  if (!accept && !application) {
    return message.field("MSH", 9).split(message.component)[0] === "ACK" ? undefined : APPLICATION_CODES[result];
  }
  if (wants(accept!)) return COMMIT_CODES[result];
  // A sender that wants only the application's answer would otherwise wait for ever.
  return application && wants(application) ? APPLICATION_CODES[result] : undefined;
}

/** The answer to a message, in its own delimiters and character set. `text` has only letters and blanks. */
export function acknowledge(
  message: Hl7 | undefined,
  result: IntakeResult,
  text: string,
  wallMs: number,
): Uint8Array | undefined {
  const code = message ? ackCode(message, result) : "AR";
  if (!code) return undefined;
  const model = message ?? NO_MESSAGE;
  const msh = (position: number): string => model.field("MSH", position);
  const [, trigger = "", structure] = msh(9).split(model.component);
  const type = ["ACK", ...structure ? [trigger, "ACK"] : trigger ? [trigger] : []].join(model.component);
  const time = `${new Date(wallMs).toISOString().replace(/\D/g, "").slice(0, 14)}+0000`;
  const header = ["MSH", msh(2), msh(5), msh(6), msh(3), msh(4), time, "", type, randomBytes(10).toHex()];
  // In enhanced mode, the answer says that it wants no answer itself.
  const never = msh(15) || msh(16) ? "NE" : "";
  const segments = [[...header, msh(11), msh(12), "", "", never, never, "", msh(18)], ["MSA", code, msh(10), text]];
  const join = (fields: string[]): string =>
    `${fields.slice(0, Math.max(3, fields.findLastIndex(Boolean) + 1)).join(model.separator)}\r`;
  return encodeLike(model, segments.map(join).join(""));
}
