import { IS_OWN_CHANNEL, OUTCOMES } from "../../base/message/own_channels.ts";
import { DAY_MS } from "../../base/text/units.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import type { MessageTable } from "../table/message_table.ts";

const KEEP_MS = DAY_MS;
const PRUNE_PAGE = 500;

const IS_UNWANTED = "cause IN ('expired', 'peer_removed')";
const NOT_UNDERSTOOD = `EXISTS (SELECT 1 FROM peer_features f
  WHERE f.peer = l.peer AND ',' || features || ',' NOT LIKE '%,' || channel || ',%')`;
const failedIn = (box: string): string =>
  `EXISTS (SELECT 1 FROM ${box} WHERE lane = l.id AND status > 1 AND status = 4 AND NOT ${IS_UNWANTED})`;
// A failed outcome report is left to its queue, which tells the peer.
const doneWithIn = (box: string, key: string): string =>
  `SELECT ${key} AS key FROM ${box}_lanes l CROSS JOIN ${box}
   WHERE lane = l.id AND dead_letters > 0 AND ${IS_OWN_CHANNEL} AND status > 1 AND status = 4
     AND (${IS_UNWANTED} OR (created_tick < ? AND channel != '${OUTCOMES}')) LIMIT ${PRUNE_PAGE}`;
const selectInOutbox = sql(doneWithIn("outbox", "sequence"), ["int"], { key: "int" });
const selectInInbox = sql(doneWithIn("inbox", "position"), ["int"], { key: "int" });
const selectTroubled = sql(
  `SELECT 'inbox' AS box, peer, channel, waiting, dead_letters FROM inbox_lanes l
   WHERE dead_letters > 0 AND ${IS_OWN_CHANNEL} AND ${failedIn("inbox")}
   UNION ALL SELECT 'outbox', peer, channel, waiting, dead_letters FROM outbox_lanes l
   WHERE ${IS_OWN_CHANNEL} AND ((dead_letters > 0 AND ${failedIn("outbox")}) OR (waiting > 0 AND ${NOT_UNDERSTOOD}))`,
  [],
  { box: "text", peer: "text", channel: "text", waiting: "int", dead_letters: "int" },
);

/** A lane of an own channel that someone should know about. */
export type TroubledOwnLane = RowOf<typeof selectTroubled> & { readonly box: "outbox" | "inbox" };

/** The own lanes whose messages have failed, or wait for a peer that says it does not understand them. */
export function troubledOwnLanes(reader: Reader): TroubledOwnLane[] {
  return reader.all(selectTroubled) as TroubledOwnLane[];
}

/**
 * Removes a page of the own channels' dead letters: those that nobody waits for any more, and the others after a day in
 * `status`. True if there may be more.
 */
export function pruneOwnDeadLetters(tx: Transaction, table: MessageTable, nowTick: number): boolean {
  const rows = tx.all(table.statements.table === "outbox" ? selectInOutbox : selectInInbox, nowTick - KEEP_MS);
  for (const { key } of rows) table.remove(tx, tx.get(table.statements.selectRow, key)!);
  return rows.length === PRUNE_PAGE;
}
