import { concat } from "../../base/bytes/bytes.ts";
import { encodeMarks, type Heading } from "../../base/message/content.ts";

/** `unconfirmed` means that the receiving node cannot tell, or that the answer may have been lost. */
export const OUTCOME_STATES = ["waiting", "consumed", "refused", "unconfirmed"] as const;

/** What the far consumer or sink did with a message that was sent with `confirm`. */
export interface MessageOutcome {
  readonly state: (typeof OUTCOME_STATES)[number];
  /** Why it is `refused` or `unconfirmed`. It may quote the message, so it is never logged. */
  readonly reason: string | null;
}

/** Why a hub on NATS refuses a send with `confirm`. */
export const NO_CONFIRM_ON_NATS = "A cluster on NATS cannot take confirm, because it keeps no outcomes. " +
  "Run the hubs on PostgreSQL, or use a single hub.";

const CONFIRM_MARK = encodeMarks({ confirm: "" });

/** An encoded content, with the mark that asks its receiver for the outcome. */
export function withConfirmMark(content: Uint8Array): Uint8Array {
  return concat([CONFIRM_MARK, content]);
}

/** Whether a message's sender wants to learn its outcome. */
export function wantsOutcome({ marks }: Heading): boolean {
  return marks?.confirm !== undefined;
}

/** An outcome as the API and the command line show it. A message without `confirm` has no such fields. */
export function outcomeJson(
  outcome: MessageOutcome | undefined,
): { outcome?: MessageOutcome["state"]; outcome_reason?: string | null } {
  return outcome ? { outcome: outcome.state, outcome_reason: outcome.reason } : {};
}
