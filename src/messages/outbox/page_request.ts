import type { LaneKey } from "../table/sqlite_mailbox.ts";

/** Which of a lane's messages the delivery loop wants. */
export interface PageRequest {
  readonly lane: LaneKey;
  readonly afterSequence: number;
  readonly maxMessages: number;
  readonly maxBytes: number;
  /** See `Message.liveFrom`. */
  readonly liveFrom: number;
}
