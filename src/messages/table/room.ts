// Whether new messages may have room: in the store, in their lane's share of it, and in their channel's own limit.
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import type { LaneHoldings } from "../../store/space.ts";
import { type Reader, sql } from "../../store/sql.ts";
import type { MessageStatements } from "./message_statements.ts";

const selectHeldBytes = sql(
  `SELECT (SELECT total(bytes) FROM outbox_lanes) + (SELECT total(bytes) FROM inbox_lanes)
     + (SELECT coalesce(sum(bytes), 0) FROM history_lanes) AS bytes`,
  [],
  { bytes: "int" },
);

/** One channel to or from one peer. */
export interface LaneName {
  readonly peer: string;
  readonly channel: string;
}

/** What the fullest of these lanes holds already, and the fullest of their peers. */
export function holdingsOf(reader: Reader, statements: MessageStatements, lanes: Iterable<LaneName>): LaneHoldings {
  let laneBytes = 0;
  let peerBytes = 0;
  for (const { peer, channel } of lanes) {
    laneBytes = Math.max(laneBytes, reader.get(statements.selectLane, peer, channel)?.bytes ?? 0);
    peerBytes = Math.max(peerBytes, reader.get(statements.selectPeerBytes, peer)!.bytes);
  }
  return { laneBytes, peerBytes };
}

/** What a channel's messages take in one box, for all peers together. */
export function channelBytes(reader: Reader, statements: MessageStatements, channel: string): number {
  return reader.get(statements.selectChannelBytes, channel)!.bytes;
}

/** What the messages of both boxes and the history take. */
export function heldBytes(reader: Reader): number {
  return reader.get(selectHeldBytes)!.bytes;
}

/** The refusal of a local message whose channel has reached its `max_bytes`. */
export function channelFullError(channel: string, maxBytes: number): StowlineError {
  return new StowlineError(
    "store_full",
    `Channel ${channel} is full (its max_bytes is ${
      formatSize(maxBytes)
    }). It accepts again once messages have left; ` +
      `try later, or raise the limit with \`stowline channel update ${channel} --max-bytes SIZE\`.`,
  );
}

/** Why something of this size will never fit a channel. */
export function overChannelLimit(bytes: number, channel: string, maxBytes: number): string {
  return `${formatSize(bytes)} can never fit channel ${channel}, whose max_bytes is ${formatSize(maxBytes)}. ` +
    "Raise that limit, or send less at once.";
}
