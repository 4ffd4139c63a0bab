// Which acknowledgment a message asks for, from chapter 2 of HL7 v2.
import type { Hl7 } from "./hl7.ts";

/** What became of a message. `unfit` is the message's fault, and `unavailable` the receiver's. */
export type IntakeResult = "stored" | "unfit" | "unavailable";

/** HL7's table 0155: always, never, on an error, on success. */
export type AckCondition = "AL" | "NE" | "ER" | "SU";

const CONDITIONS: readonly AckCondition[] = ["AL", "NE", "ER", "SU"];
const APPLICATION_CODES = { stored: "AA", unfit: "AE", unavailable: "AR" } as const;
const COMMIT_CODES = { stored: "CA", unfit: "CR", unavailable: "CE" } as const;

/** MSH-15 and MSH-16. Devices put other things there, such as `0`, and these count as empty. */
export function ackConditions(message: Hl7): { accept?: AckCondition; application?: AckCondition } {
  const conditionAt = (position: number): AckCondition | undefined => {
    const value = message.field("MSH", position).trim().toUpperCase();
    return CONDITIONS.find((condition) => condition === value);
  };
  return { accept: conditionAt(15), application: conditionAt(16) };
}

/** The code that a message asks to get for a result. Undefined if it asks for silence. */
export function ackCode(message: Hl7, result: IntakeResult): string | undefined {
  const { accept, application } = ackConditions(message);
  const wants = (condition: AckCondition): boolean =>
    condition !== "NE" && condition !== (result === "stored" ? "ER" : "SU");
  // Original mode. To acknowledge an acknowledgment would never end.
  if (!accept && !application) {
    return message.split(message.field("MSH", 9))[0] === "ACK" ? undefined : APPLICATION_CODES[result];
  }
  if (wants(accept ?? "AL")) return COMMIT_CODES[result];
  // A sender that wants only the application's answer would otherwise wait for ever.
  return application && wants(application) ? APPLICATION_CODES[result] : undefined;
}
