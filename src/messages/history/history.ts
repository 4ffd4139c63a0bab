// What an operator can see and do in the history.
import type { Heading } from "../../base/message/content.ts";
import type { MessageOutcome } from "../outcomes/outcome.ts";

export const HISTORY_STATUSES = ["acknowledged", "consumed", "dead_letter", "purged", "waiting"] as const;
/** How a message stands by its trail. With several consumers, it is the worst of theirs. */
export type HistoryStatus = (typeof HISTORY_STATUSES)[number];

export const TRAIL_STEPS = [
  "accepted",
  "sent",
  "acknowledged",
  "received",
  "consumed",
  "unanswered",
  "deferred",
  "failed",
  "dead_letter",
  "retried",
  "purged",
  "resent",
  "replayed",
] as const;
/** What can happen to a message. */
export type TrailStep = (typeof TRAIL_STEPS)[number];

/** Which box a message passed through: the outbox if this node sent it, and the inbox if it received it. */
export type HistoryBox = "outbox" | "inbox";

/** Which messages a call is about. All that is given must match. */
export interface HistoryFilter {
  readonly ids?: readonly string[];
  readonly box?: HistoryBox;
  readonly peer?: string;
  readonly channel?: string;
  readonly type?: string;
  readonly correlationId?: string;
  readonly metadata?: Readonly<Record<string, string>>;
  /** Only the replays of the message with this id. */
  readonly replayOf?: string;
  /** When this node took the message in: from `sinceMs`, and before `untilMs`. */
  readonly sinceMs?: number;
  readonly untilMs?: number;
  /** The only channels that the caller may know of. */
  readonly allowedChannels?: readonly string[];
}

/** One message in the history, without its payload. */
export interface KeptMessage {
  readonly id: string;
  readonly sequence: number;
  readonly box: HistoryBox;
  /** The receiver of an outgoing message, the sender of an incoming one. */
  readonly peer: string;
  readonly channel: string;
  readonly status: HistoryStatus;
  readonly size: number;
  readonly createdAt: number;
  /** The time of the last entry of its trail. */
  readonly updatedAt: number;
  /** Absent if it is damaged. */
  readonly heading?: Heading;
  /** For a message that was sent with `confirm`, as long as the outbox remembers it. */
  readonly outcome?: MessageOutcome;
}

/** One thing that happened to a message. */
export interface TrailEntry {
  readonly step: TrailStep;
  readonly at: number;
  readonly consumer: string | null;
  readonly sink: string | null;
  /** An error, the answer of a sink's far side, or the id of a replay. */
  readonly detail: string | null;
  /** Above 1 for a wait that was repeated. The time and the detail are then the last one's. */
  readonly times: number;
}

/** A message with all that happened to it, the earliest first. */
export interface TracedMessage extends KeptMessage {
  readonly trail: readonly TrailEntry[];
}

/** One part of a long list. */
export interface HistoryPage {
  readonly messages: readonly KeptMessage[];
  /** The cursor of the next page, if there is one. */
  readonly next?: string;
}

/** How many messages of a channel the history has from one box. */
export interface KeptCount {
  readonly box: HistoryBox;
  readonly channel: string;
  readonly messages: number;
}

/** How a replay or a purge is run. */
export interface HistoryChange {
  readonly actor: string;
  /** Count, and change nothing. */
  readonly dryRun?: boolean;
  progress?(done: number, total: number): void;
}

/** What a replay or a purge came to. */
export interface HistoryCounts {
  /** How many messages it found at its start. */
  readonly matched: number;
  /** 0 in a dry run. Otherwise it is less than `matched` only if some left the history meanwhile. */
  readonly changed: number;
}

/** The messages that channels with `keep` hold. */
export interface History {
  /** A page of messages, the newest first. */
  list(filter: HistoryFilter, limit: number, cursor?: string): Promise<HistoryPage>;
  /** The message with this id. Throws `not_found`, or `conflict` if the filter leaves more than one. */
  trace(id: string, filter?: HistoryFilter): Promise<TracedMessage>;
  /** A message's payload. Reading it is audited. */
  reveal(
    id: string,
    filter: HistoryFilter,
    actor: string,
  ): Promise<{ size: number; chunks: AsyncIterable<Uint8Array> }>;
  /**
   * Puts copies of messages, the oldest first, into the box that they passed through. It leaves out those that still
   * wait, and earlier replays unless their ids are given. With `consumer`, it takes only received messages.
   */
  replay(filter: HistoryFilter, change: HistoryChange & { readonly consumer?: string }): Promise<HistoryCounts>;
  /** Erases messages, with their trails and their replays. */
  purge(filter: HistoryFilter, change: HistoryChange): Promise<HistoryCounts>;
}
