import { IS_OWN_CHANNEL } from "../../base/message/own_channels.ts";
import { DAY_MS } from "../../base/text/units.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { MessageTable } from "../table/message_table.ts";

const KEEP_MS = DAY_MS;
const PRUNE_PAGE = 500;

const doneWithIn = (box: string, key: string): string =>
  `SELECT ${key} AS key FROM ${box}_lanes l CROSS JOIN ${box}
   WHERE lane = l.id AND dead_letters > 0 AND ${IS_OWN_CHANNEL} AND status > 1 AND status = 4
     AND (cause IN ('expired', 'peer_removed') OR created_tick < ?) LIMIT ${PRUNE_PAGE}`;
const selectInOutbox = sql(doneWithIn("outbox", "sequence"), ["int"], { key: "int" });
const selectInInbox = sql(doneWithIn("inbox", "position"), ["int"], { key: "int" });

/**
 * Removes a page of the own channels' dead letters: those that nobody waits for any more, and the others after a day in
 * `status`. True if there may be more.
 */
export function pruneOwnDeadLetters(tx: Transaction, table: MessageTable, nowTick: number): boolean {
  const rows = tx.all(table.statements.table === "outbox" ? selectInOutbox : selectInInbox, nowTick - KEEP_MS);
  for (const { key } of rows) table.remove(tx, tx.get(table.statements.selectRow, key)!);
  return rows.length === PRUNE_PAGE;
}
