import type { Heading } from "../../base/message/content.ts";
import type { OutboxReader } from "../../base/message/delivery.ts";
import type { LaneSummary, Mailbox, OutboxStatus } from "../mailbox.ts";
import type { GroupAddress, GroupSends, MemberReceipt } from "./groups/group_send.ts";

/** A payload that is read as it is stored. */
export interface PayloadStream {
  readonly chunks: AsyncIterable<Uint8Array>;
  /** If it is known, a payload that cannot fit is refused before it is read. */
  readonly size?: number;
}

/** A message as a local program hands it over. */
export interface NewMessage {
  /** The receiver. For several, `toMany` gives this and `group`. */
  readonly peer: string;
  readonly group?: GroupAddress;
  readonly channel: string;
  readonly heading: Heading;
  readonly payload: Uint8Array | PayloadStream;
  readonly ttlMs?: number;
  readonly idempotencyKey?: string;
  /** Asks for its outcome, whether its channel does or not. */
  readonly confirm?: boolean;
}

/** Proof that a message is on disk. */
export interface SendReceipt {
  readonly id: string;
  readonly sequence: number;
  /** True if an earlier request with the same idempotency key was given this receipt. */
  readonly repeated: boolean;
  /** After a send to a group: each member's message. The receipt's own id and sequence are those of the first. */
  readonly members?: readonly MemberReceipt[];
}

/** The state of one channel to one peer. */
export interface OutboxLane extends LaneSummary<OutboxStatus> {
  /** Totals since the lane's first message, like `counts.acked`. */
  readonly retries: number;
  readonly dropped: number;
  /** Why the first message that waits was last turned away, in the receiver's words. */
  readonly headReason?: string;
  /** Whether that message is a large one. */
  readonly isHeadLarge?: boolean;
}

/** The messages that wait to be sent to this node's peers. */
export interface Outbox extends Mailbox<OutboxStatus, OutboxLane> {
  /**
   * Stores all the messages, in order, or none, and resolves after the fsync. Idempotency keys belong to `sender`.
   * A sender's calls whose payloads are all small byte arrays take effect in the order they were made.
   */
  send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]>;
  /** Makes dead letters of all that waits for a peer which has been removed. Returns how many. A NATS cluster cannot. */
  abandon?(peer: string): Promise<number>;
  /** Absent on a NATS cluster, which cannot send to a group. */
  readonly groupSends?: GroupSends;
  /** One peer's part of the outbox, for the delivery loop. */
  readerFor(peer: string): OutboxReader;
}
