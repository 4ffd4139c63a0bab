// The words for what can be wrong with a node as a whole.
import { messageOf } from "../base/errors.ts";
import { DAY_MS, formatDuration, isoTime } from "../base/text/units.ts";
import { fault, notice, type Problem } from "./problem.ts";

const EXPIRY_NOTICE_MS = 30 * DAY_MS;

/** The kind of a damaged database. While it is reported, a lane that does not move is put down to it. */
export const STORE_DAMAGED = "store_damaged";

/** A certificate that ends within 30 days, or has ended. `name` starts the sentence. */
export function expiryProblems(name: string, expiresAt: number | null | undefined, nowMs: number): Problem[] {
  if (typeof expiresAt !== "number" || expiresAt - nowMs > EXPIRY_NOTICE_MS) return [];
  const nextStep = "Replace it; that needs no restart.";
  if (expiresAt <= nowMs) {
    return [fault("certificate_expired", `${name} has expired (${isoTime(expiresAt)}).`, nextStep)];
  }
  const cause = `${name} expires in ${formatDuration(expiresAt - nowMs)} (${isoTime(expiresAt)}).`;
  return [{
    ...notice("certificate_expiring", cause, nextStep),
    datedCause: `${name} expires at ${isoTime(expiresAt)}.`,
  }];
}

/** The same for the certificate that a section of the config names. `load` throws if its files are unusable. */
export function certificateFileProblems(
  section: string,
  load: () => { expiresAt: number } | undefined,
  nowMs: number,
): Problem[] {
  try {
    return expiryProblems(`The certificate in ${section}.cert_file`, load()?.expiresAt, nowMs);
  } catch (error) {
    return [fault("certificate_unusable", messageOf(error), "Mend the files before the node next starts.")];
  }
}

/** A part of the status that could not be read. `what` starts the sentence. */
export function unreadable(what: string, error: unknown): Problem {
  return fault("unreadable", `${what} cannot be read. ${messageOf(error)}`, "Run `stowline check`.");
}
