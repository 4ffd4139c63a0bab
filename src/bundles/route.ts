import type { Clock } from "../base/time/clock.ts";
import type { BundleReceipts } from "../messages/inbox/bundle_receipts.ts";
import type { Inbox } from "../messages/inbox/inbox.ts";
import type { Outbox } from "../messages/outbox/outbox.ts";

/** This node's end of the exchange of bundles with one peer. */
export interface BundleRoute {
  readonly peer: string;
  readonly outbox: Outbox;
  readonly inbox: Inbox;
  /** The receipts that this node owes the peer, and what it knows of the bundles between them. */
  readonly receipts: BundleReceipts;
  /** Whether `receipts` learns of the ids that the inbox forgets. If not, no bundle lets it forget any. */
  readonly seesForgetting: boolean;
  readonly clock: Clock;
  /** Whether the tunnel to the peer is up. */
  isConnected?(): boolean;
  /** On a hub: keeps the site's health, or notes that its bundles have none. */
  takeReport?(packed?: Uint8Array, madeAt?: number): Promise<void>;
  /** Whether the agent may use this channel. */
  permits(channel: string): boolean;
}

/** A channel whose messages did not all get through. They stay in the sender's outbox. */
export interface BlockedChannel {
  readonly channel: string;
  readonly messages: number;
  /** Why they did not, with the next step. */
  readonly reason: string;
}
