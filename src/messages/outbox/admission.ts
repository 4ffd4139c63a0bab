import { StowlineError } from "../../base/errors.ts";
import { diskBytesOfRows } from "../../store/space.ts";
import type { Transaction } from "../../store/sql.ts";
import {
  channelBytes,
  channelFullError,
  heldBytes,
  holdingsOf,
  type LaneName,
  overChannelLimit,
} from "../table/room.ts";
import type { OutboxContext } from "./context.ts";
import { dropOldest } from "./drop_oldest.ts";
import { NeverFitsError } from "./never_fits.ts";
import { bytesOfRows } from "./new_rows.ts";

/** The room that one transaction needs in one lane. */
export interface LaneDemand extends LaneName {
  count: number;
  bytes: number;
}

/**
 * Finds room for local programs' messages, or throws: `too_large` if together they exceed their channel's limit, and
 * else `store_full`. With `inFile`, the bytes go to the spool, and only `newBytes` of them are not reserved yet.
 */
export function makeRoom(
  tx: Transaction,
  context: OutboxContext,
  demands: readonly LaneDemand[],
  inFile?: { newBytes: number },
): void {
  const { store: { db: { space } }, table: { statements }, keyPruner } = context;
  for (const [channel, own] of Map.groupBy(demands, ({ channel }) => channel)) {
    makeRoomInChannel(tx, context, channel, bytesOfRows(own));
  }
  const totalBytes = bytesOfRows(demands);
  const newBytes = inFile?.newBytes ?? diskBytesOfRows(totalBytes);
  const fits = (): boolean => space.makeFit(tx, newBytes, "local", () => holdingsOf(tx, statements, demands));
  if (fits() || (keyPruner.giveWay(tx) && fits()) || dropOldest(tx, context, fits)) return;
  const hopeless = space.whyNeverFits(inFile ? totalBytes : newBytes, "local", heldBytes(tx));
  throw hopeless ? new NeverFitsError(hopeless) : space.fullError();
}

function makeRoomInChannel(
  tx: Transaction,
  context: OutboxContext,
  channel: string,
  bytes: number,
): void {
  const maxBytes = context.channels.get(channel)?.max_bytes;
  if (!maxBytes) return;
  if (bytes > maxBytes) throw new StowlineError("too_large", overChannelLimit(bytes, channel, maxBytes));
  const fits = (): boolean => channelBytes(tx, context.table.statements, channel) + bytes <= maxBytes;
  if (!fits() && !dropOldest(tx, context, fits, channel)) throw channelFullError(channel, maxBytes);
}
