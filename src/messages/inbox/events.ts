// How other parts of a node hear what happens to the messages in its inbox.
import type { Message } from "../../base/message/delivery.ts";
import type { Transaction } from "../../store/sql.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import type { MessageRow } from "../table/message_statements.ts";
import type { HeldMessage } from "../table/message_table.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
import type { AckNote } from "./inbox.ts";

/** One thing that happens to messages, or to one consumer's copies of them. */
export type InboxChange =
  | { readonly kind: "consumed"; readonly note: AckNote }
  /** A try that did not work. If it was the last one, `dead_letter` follows. */
  | { readonly kind: "failed"; readonly reason: string; readonly sink?: string }
  | { readonly kind: "dead_letter"; readonly cause: DeadLetterCause; readonly reason: string; readonly sink?: string }
  | { readonly kind: "retried" }
  | { readonly kind: "purged" };

/** A change to some messages of one lane. They are still in the store, with their spool files. */
export interface InboxEvent {
  readonly change: InboxChange;
  readonly lane: LaneKey;
  /** Whose copies they are. Absent in a channel without consumers. */
  readonly consumer?: string;
  /** True if the messages leave the inbox with this change, because no copy of them is left. */
  readonly isLast: boolean;
  /** Set if the change is to all the messages of one row, which spares an observer from reading them. */
  readonly row?: MessageRow;
  /** The messages, in order. Nothing is read until this is called. */
  messages(): HeldMessage[];
  /** One of them as `encodeContent` wrote it. Throws if it is damaged. */
  encodedContent(message: HeldMessage): Uint8Array;
}

/** New messages at the end of a lane. */
export interface InboxArrival {
  readonly lane: LaneKey;
  readonly messages: readonly (Message & { readonly size: number })[];
  /** The key of the first. Those of the others count up. */
  readonly firstKey: number;
}

/** Is called inside the transaction that makes the change, for every channel. A throw undoes the change. */
export interface InboxObserver {
  arrived?(tx: Transaction, arrival: InboxArrival): void;
  changed?(tx: Transaction, event: InboxEvent): void;
}
