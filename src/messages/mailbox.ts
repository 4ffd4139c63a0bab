// What an operator can see and do in an outbox and in an inbox alike.
import { StowlineError } from "../base/errors.ts";
import type { Heading } from "../base/message/content.ts";
import { quote } from "../base/text/text.ts";
import type { MessageOutcome } from "./outcomes/outcome.ts";

export const OUTBOX_STATUSES = ["pending", "in_flight", "retryable", "dead_letter", "acked"] as const;
export const INBOX_STATUSES = ["ready", "leased", "dead_letter"] as const;
export type OutboxStatus = (typeof OUTBOX_STATUSES)[number];
export type InboxStatus = (typeof INBOX_STATUSES)[number];

/** Why a message became a dead letter. Unlike the reason it holds nobody's words, so it may be logged. */
export type DeadLetterCause =
  | "rejected"
  | "attempts"
  | "expired"
  | "damaged"
  | "too_large"
  | "peer_removed"
  | "consumer_removed";

/** One message as it is listed, without its payload. */
export interface MessageSummary<Status extends string> {
  readonly id: string;
  readonly sequence: number;
  /** The receiver of an outgoing message, the sender of an incoming one. */
  readonly peer: string;
  readonly channel: string;
  /** In the inbox of a channel with consumers: whose copy this is. */
  readonly consumer?: string;
  /** With `consumer`: the status of each copy that is still held, this one included. */
  readonly copies?: Readonly<Record<string, Status>>;
  readonly status: Status;
  readonly attempts: number;
  readonly cause: DeadLetterCause | null;
  readonly reason: string | null;
  readonly size: number;
  /** When this node took it in, by the calendar. */
  readonly createdAt: number;
  /** In the outbox: when it was last set back, retried by hand or acked. Absent if nothing has happened to it. */
  readonly updatedAt?: number;
  /** In the outbox: when a retryable message may be sent again. */
  readonly nextRetryAt?: number;
  /** From the outbox's `find`, for a message that was sent with `confirm`. */
  readonly outcome?: MessageOutcome;
  /** Absent once it is acked, or if it is damaged. */
  readonly heading?: Heading;
}

/** One channel to or from one peer. */
export interface LaneSummary<Status extends string> {
  readonly peer: string;
  readonly channel: string;
  /** In the inbox of a channel with consumers: whose copies are counted. */
  readonly consumer?: string;
  readonly counts: Readonly<Record<Status, number>>;
  /** The age of the first message that waits. Null if none does. */
  readonly oldestMs: number | null;
  /** The cause of its last dead letter, where the store can tell cheaply. */
  readonly lastDeadLetterCause?: DeadLetterCause;
}

/** Which messages a call is about. A field that is absent matches all. */
export interface Filter<Status extends string> {
  readonly status?: Status;
  readonly peer?: string;
  readonly channel?: string;
  readonly consumer?: string;
}

/** The messages that a change applies to. */
export interface Selection<Status extends string> extends Filter<Status> {
  readonly ids?: readonly string[];
}

/** One part of a long list of messages. */
export interface MessagePage<Status extends string> {
  readonly messages: readonly MessageSummary<Status>[];
  /** The cursor of the next page, if there may be one. */
  readonly next?: string;
}

/** An outbox or an inbox, as an operator uses it. */
export interface Mailbox<Status extends string, Lane extends LaneSummary<Status> = LaneSummary<Status>> {
  /** Every lane that has ever had a message, with its counts. Those of own channels come only with `all`. */
  lanes(which?: "all"): Promise<Lane[]>;
  /** A page of messages, the oldest first. Without a status: all that are still held. An own channel has to be named. */
  list(filter: Filter<Status>, limit: number, cursor?: string): Promise<MessagePage<Status>>;
  /** The message with this id. Two senders can use one id, so an inbox may need the peer. Of several copies, a dead letter comes first. */
  find(id: string, peer?: string, consumer?: string): Promise<MessageSummary<Status> | undefined>;
  /** A message's payload. Reading it is audited. */
  reveal(id: string, actor: string, peer?: string): Promise<AsyncIterable<Uint8Array>>;
  /** Gives messages a fresh start. With neither ids nor a status: the dead letters. Returns how many. */
  retry(selection: Selection<Status>, actor: string): Promise<number>;
  /** Removes messages for good. With neither ids nor a status: the dead letters. Returns how many. */
  purge(selection: Selection<Status>, actor: string): Promise<number>;
}

/** The status that a user typed. Throws if it is none of these. */
export function checkStatus<Status extends string>(text: string, statuses: readonly Status[]): Status {
  const status = statuses.find((status) => status === text.toLowerCase().replace("-", "_"));
  if (status) return status;
  throw new StowlineError("invalid_request", `${quote(text)} is not a status. Use one of: ${statuses.join(", ")}.`);
}

/** How many messages of these lanes have a status. */
export function totalOf<Status extends string>(lanes: readonly LaneSummary<Status>[], status: Status): number {
  return lanes.reduce((sum, lane) => sum + lane.counts[status], 0);
}
