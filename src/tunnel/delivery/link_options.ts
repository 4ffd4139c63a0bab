import type { Log } from "../../base/log.ts";
import type { InboxWriter, OutboxReader } from "../../base/message/delivery.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Transport } from "../transport.ts";
import type { MeterTarget } from "./link_meter.ts";
import type { RateLimit } from "./rate_limit.ts";

/** What either end of a stream works with. */
export interface LinkOptions {
  readonly transport: Transport;
  readonly outbox: OutboxReader;
  readonly inbox: InboxWriter;
  readonly clock: Clock;
  readonly log: Log;
  readonly heartbeatMs: number;
  /** The longest interval that this end accepts while nothing is under way. Without it, the heartbeat never slows. */
  readonly idleHeartbeatMs?: number;
  readonly ackTimeoutMs: number;
  readonly window: number;
  /** Replaces `window` on a link with a long round trip. */
  readonly distantWindow?: number;
  /** Where the round trip and the traffic are shown. */
  readonly shownAt?: MeterTarget;
  /** The cap on what this end sends. */
  readonly rate?: RateLimit;
  /** Whether what this end sends on a channel may be compressed. Without it, nothing is. */
  compresses?(channel: string): boolean;
  permits(channel: string): boolean;
}
