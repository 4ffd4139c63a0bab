import type { CallOptions, MessageState } from "./types.ts";

/** Which kept messages a call is about. All that is given must match in full. */
export interface HistorySelection {
  readonly channel?: string;
  /** Only messages received from this peer. */
  readonly from?: string;
  /** Only messages sent to this peer. */
  readonly to?: string;
  readonly direction?: "sent" | "received";
  readonly type?: string;
  readonly correlationId?: string;
  readonly metadata?: Readonly<Record<string, string>>;
  /** When the node took the message in: a date, a time in ISO 8601, or an age such as `2h`. */
  readonly since?: Date | string;
  readonly until?: Date | string;
}

/** What a replay or a purge takes beside a filter. */
export interface HistoryChangeOptions {
  readonly ids?: readonly string[];
  /** Needed if there is no filter. */
  readonly all?: boolean;
  /** Count the messages, and change nothing. */
  readonly dryRun?: boolean;
}

/** A message in a node's history. The fields of its heading are null if it is damaged. Times are in ISO 8601. */
export interface HistoryEntry extends Pick<MessageState, "outcome" | "outcomeReason"> {
  readonly id: string;
  readonly direction: "sent" | "received";
  readonly from?: string;
  readonly to?: string;
  readonly type: string | null;
  readonly channel: string;
  readonly sequence: number;
  readonly status: "acknowledged" | "consumed" | "dead_letter" | "purged" | "waiting";
  readonly size: number;
  readonly createdAt: string;
  readonly updatedAt: string;
  readonly correlationId: string | null;
  readonly contentType: string | null;
  readonly metadata: Readonly<Record<string, string>> | null;
  /** For a replay: the id of the message that it repeats. */
  readonly replayOf: string | null;
}

/** A kept message with all that happened to it on that node, the earliest first. */
export interface HistoryTrail extends HistoryEntry {
  readonly trail: readonly {
    /** Such as `received`, `failed` or `consumed`. */
    readonly step: string;
    readonly at: string;
    readonly consumer: string | null;
    readonly sink: string | null;
    /** An error, the answer of a sink's far side, or the id of a replay. */
    readonly detail: string | null;
    readonly times: number;
  }[];
}

/** The messages that a node's channels keep. */
export interface HistoryCalls {
  /** The messages that match, the newest first. They are read as they are needed. */
  list(filter?: HistorySelection, options?: CallOptions): AsyncIterable<HistoryEntry>;
  /** Undefined if the history has no such message. */
  get(id: string, options?: CallOptions): Promise<HistoryTrail | undefined>;
  /** Undefined if the history has no such message. Each read is audited. */
  payload(id: string, options?: CallOptions): Promise<Uint8Array | undefined>;
  /** Delivers messages again, under new ids. It is never retried, since that could replay them twice. */
  replay(
    selection: HistorySelection & HistoryChangeOptions & { readonly consumer?: string },
    options?: CallOptions,
  ): Promise<{ matched: number; replayed: number }>;
  /** Erases messages from the history for good. */
  purge(
    selection: HistorySelection & HistoryChangeOptions,
    options?: CallOptions,
  ): Promise<{ matched: number; purged: number }>;
}
