// Whether the inbox has room for a peer's messages, and what the peer is told if it has not.
import type { Verdict } from "../../base/message/delivery.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import { diskBytesOfRows, type LaneHoldings, type Space } from "../../store/space.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { channelBytes, heldBytes, holdingsOf, type LaneName, overChannelLimit } from "../table/room.ts";
import type { InboxContext } from "./context.ts";
import { channelFull, FULL, rejected } from "./verdicts.ts";

const NEARLY_EMPTY = 256;

const selectSample = sql(
  `SELECT total(span) AS count, total(size) AS bytes
   FROM (SELECT span, size FROM inbox WHERE status < 4 LIMIT ${NEARLY_EMPTY})`,
  [],
  { count: "int", bytes: "int" },
);

/** Some room that a lane asks for. */
export interface RoomRequest extends LaneName {
  /** As the lane will count it. */
  readonly bytes: number;
  /** True for a spool file, which is written once. */
  readonly inFile?: boolean;
}

/** The verdict on messages that do not fit now. Undefined if they do. */
export function refusalOf(tx: Transaction, context: InboxContext, request: RoomRequest): Verdict | undefined {
  const { channels, table: { statements }, store: { db: { space } } } = context;
  const { channel, bytes } = request;
  const maxBytes = channels.get(channel)?.max_bytes;
  if (maxBytes && channelBytes(tx, statements, channel) + bytes > maxBytes) return channelFull(channel, maxBytes);
  const holdings = (): LaneHoldings => holdingsOf(tx, statements, [request]);
  const fits = space.makeFit(tx, diskBytesOf(request), "peer", holdings) ||
    (isNearlyEmpty(tx, space) && space.fits(diskBytesOf(request), "empty_inbox")) ||
    (isOwnChannel(channel) && !request.inFile && space.fits(diskBytesOf(request), "own"));
  return fits ? undefined : FULL;
}

/** The rejection of one message that would not fit even once all others have left. Undefined if it would. */
export function rejectionOf(
  reader: Reader,
  { channels, store }: InboxContext,
  request: RoomRequest,
): Verdict | undefined {
  const { channel, bytes } = request;
  const maxBytes = channels.get(channel)?.max_bytes;
  const why = maxBytes && bytes > maxBytes
    ? overChannelLimit(bytes, channel, maxBytes)
    : store.db.space.whyNeverFits(diskBytesOf(request), "empty_inbox", heldBytes(reader));
  return why === undefined ? undefined : rejected(`The receiver refused it. ${why}`);
}

function diskBytesOf({ bytes, inFile }: RoomRequest): number {
  return inFile ? bytes : diskBytesOfRows(bytes);
}

function isNearlyEmpty(reader: Reader, space: Space): boolean {
  const { count, bytes } = reader.get(selectSample)!;
  return count < NEARLY_EMPTY && bytes < space.marginBytes / 2;
}
