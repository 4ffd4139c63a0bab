// The payload of a message on the channel `stowline.outcomes`.
import { utf8 } from "../../base/bytes/bytes.ts";
import { MAX_REASON_LENGTH } from "../table/row_seals.ts";

const KINDS = ["consumed", "refused", "purged", "lost"] as const;

/** What became of some messages in a peer's inbox. A refusal can still end as `consumed`, and a purge cannot. */
export interface OutcomeReport {
  readonly kind: (typeof KINDS)[number];
  readonly ids: readonly string[];
  readonly reason?: string;
}

/** Says that some earlier reports will never come. Their ids may not be known any more. */
export const REPORTS_LOST: OutcomeReport = { kind: "lost", ids: [] };

/** A refusal as its message's sender gets it. */
export function reasonForSender(reason: string, consumer: string | undefined): string {
  return (consumer ? `Consumer ${consumer}: ${reason}` : reason).slice(0, MAX_REASON_LENGTH).toWellFormed();
}

export function encodeReport(report: OutcomeReport): Uint8Array {
  return utf8(JSON.stringify(report));
}

/** Undefined if it is malformed, or of a kind that only a later release knows. */
export function decodeReport(payload: Uint8Array): OutcomeReport | undefined {
  try {
    const { kind, ids, reason = "" } = JSON.parse(new TextDecoder().decode(payload));
    const isSound = KINDS.includes(kind) && typeof reason === "string" &&
      ids.every((id: unknown) => typeof id === "string");
    return isSound ? { kind, ids, reason: reason.slice(0, MAX_REASON_LENGTH) } : undefined;
  } catch {
    return undefined;
  }
}
