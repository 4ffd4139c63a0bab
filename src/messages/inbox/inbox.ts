import type { Heading } from "../../base/message/content.ts";
import type { InboxWriter } from "../../base/message/delivery.ts";
import type { InboxStatus, LaneSummary, Mailbox } from "../mailbox.ts";
import type { NewReply } from "../requests/reply.ts";

/** The most messages that one claim takes. */
export const MAX_CLAIM = 1000;
export const DEFAULT_LEASE_MS = 30_000;

/** What a consumer asks for. */
export interface ClaimRequest {
  readonly max: number;
  /** How long to wait when nothing is ready. */
  readonly waitMs: number;
  readonly leaseMs: number;
  /** Absent: every channel. */
  readonly channels?: readonly string[];
  /** Whose copies to take. Absent: only from channels that have no consumers. */
  readonly consumer?: string;
  /** True to claim from own channels, which no other claim touches. */
  readonly isOwn?: boolean;
  /** Is asked before more bytes are read into memory. If it says no, the claim makes do with what it has. */
  readonly mayHold?: (moreBytes: number) => boolean;
  /** Ends the wait. */
  readonly signal?: AbortSignal;
}

/** A message that is leased to a consumer. */
export interface ClaimedMessage {
  readonly receipt: string;
  readonly id: string;
  readonly from: string;
  readonly channel: string;
  readonly sequence: number;
  /** 1 unless consumers have failed on it before. */
  readonly attempt: number;
  readonly heading: Heading;
  readonly size: number;
  /** Absent for a large message: read it with `Inbox.payload`. */
  readonly payload?: Uint8Array;
  /** For a message with marks: what is left of its time to live. */
  readonly expiresInMs?: number;
  /** Whose copy it is, in a channel that has consumers. */
  readonly consumer?: string;
  /** True if its channel is unordered, so that it need not wait for the messages before it. */
  readonly isUnordered?: boolean;
}

/** The payload of a leased message. A cluster on NATS does not give its sender and its heading. */
export interface LeasedPayload extends Partial<Pick<ClaimedMessage, "from" | "heading">> {
  readonly channel: string;
  readonly size: number;
  readonly chunks: AsyncIterable<Uint8Array>;
}

/** What a consumer says of the messages that it acks. */
export interface AckNote {
  /** The name of the sink that took them. */
  readonly sink?: string;
  /** What that sink's far side answered. It may quote the message, so it is never logged. */
  readonly answer?: string;
  /** The reply to a request, or `sent` if that is in the outbox already. Only `Requests.reply` sets it. */
  readonly reply?: NewReply<Uint8Array> | "sent";
}

/** How a consumer gives messages back. With neither a delay nor `deadLetter`, it counts as a failure. */
export interface Nack {
  /** The message is not at fault: hold it this long, and do not count the try. */
  readonly retryAfterMs?: number;
  /** Make it a dead letter now. */
  readonly deadLetter?: boolean;
  readonly reason?: string;
  /** The name of the sink that tried them. */
  readonly sink?: string;
}

/** The state of one channel from one peer. With consumers, there is one for each. */
export interface InboxLane extends LaneSummary<InboxStatus> {
  /** The total since the lane's first message. */
  readonly received: number;
  /** The last claim on the first message that waits: a lease, or else a nack. It may have ended already. */
  readonly headClaim?: { readonly isLease: boolean; readonly endsInMs: number };
}

/**
 * The messages that have arrived, and wait for consumers.
 *
 * Messages are handed out in order per sender and channel: while one is leased, no later one of that lane is claimed.
 * Each of a channel's consumers has an order of its own, and an unordered channel has none.
 * A receipt stays good until its message is claimed again. `ack`, `nack` and `extend` return how many were still good.
 * With `channels`, a receipt for any other channel is not.
 */
export interface Inbox extends Mailbox<InboxStatus, InboxLane> {
  claim(request: ClaimRequest): Promise<ClaimedMessage[]>;
  /** Throws unless some channel has this consumer; with `channels`, one of those. A claim does the same. */
  checkConsumer(consumer: string, channels?: readonly string[]): void;
  ack(receipts: readonly string[], channels?: readonly string[], note?: AckNote): Promise<number>;
  nack(receipts: readonly string[], nack?: Nack, channels?: readonly string[]): Promise<number>;
  extend(receipts: readonly string[], leaseMs: number, channels?: readonly string[]): Promise<number>;
  /** A leased message's payload. Throws `not_found` if the receipt is no longer good. */
  payload(receipt: string): Promise<LeasedPayload>;
  /** One peer's way in, for the delivery loop. */
  writerFor(peer: string): InboxWriter;
}
