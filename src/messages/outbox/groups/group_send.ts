import { StowlineError } from "../../../base/errors.ts";
import type { OutboxStatus } from "../../mailbox.ts";
import type { MessageOutcome } from "../../outcomes/outcome.ts";

/** Several receivers of one message. */
export interface GroupAddress {
  readonly name: string;
  /** Their names, of which there is at least one. It may throw, and is not called for the repeat of an earlier send. */
  members(): readonly string[];
}

/** One member's message, of a send to a group. */
export interface MemberReceipt {
  readonly to: string;
  readonly id: string;
  readonly sequence: number;
}

/** The record of one send to a group. */
export interface GroupSend {
  /** The id of its first message. */
  readonly id: string;
  readonly group: string;
  readonly channel: string;
  readonly createdAt: number;
  readonly members: readonly MemberReceipt[];
}

/** What became of one member's message. It is `gone` if it was purged or dropped, or its record has been forgotten. */
export interface MemberState extends MemberReceipt {
  readonly status: OutboxStatus | "gone";
  readonly reason: string | null;
  /** Only if it was sent with `confirm`. */
  readonly outcome?: MessageOutcome;
}

/** A send to a group, with who has it and who does not. */
export interface GroupSendState extends GroupSend {
  readonly members: readonly MemberState[];
}

/** The sends to groups that a hub remembers. */
export interface GroupSends {
  /** The send that this message belongs to. Throws `not_found` if there is none. */
  state(messageId: string): Promise<GroupSendState>;
  /** The latest sends, newest first. */
  latest(limit: number, group?: string): GroupSend[];
}

/** The fields of a message that address it to several peers. No peer's name has a colon. */
export function toMany(name: string, members: GroupAddress["members"]): { peer: string; group: GroupAddress } {
  return { peer: `group:${name}`, group: { name, members } };
}

/** An outbox's sends to groups. Throws if it cannot have any. */
export function groupSendsOf({ groupSends }: { readonly groupSends?: GroupSends }): GroupSends {
  if (groupSends) return groupSends;
  throw groupsUnsupported();
}

/** The refusal of a send to a group on a NATS cluster. */
export function groupsUnsupported(): StowlineError {
  return new StowlineError(
    "invalid_request",
    "A cluster on NATS cannot send to a group, because its messages cannot share a payload. Send to each agent with `to`.",
  );
}

/** At how many members it was consumed, and refused. Undefined unless it was sent with `confirm`. */
export function outcomeCounts({ members }: GroupSendState): { consumed: number; refused: number } | undefined {
  const states = members.flatMap(({ outcome }) => outcome?.state ?? []);
  const count = (wanted: MessageOutcome["state"]): number => states.filter((state) => state === wanted).length;
  return states.length > 0 ? { consumed: count("consumed"), refused: count("refused") } : undefined;
}

/** How many members have their message. */
export function deliveredCount({ members }: GroupSendState): number {
  return members.filter(({ status }) => status === "acked").length;
}
