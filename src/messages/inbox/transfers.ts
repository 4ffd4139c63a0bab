// Large messages that have arrived in part. A lane has at most one, since its messages come in order.
import { DAY_MS } from "../../base/text/units.ts";
import type { Spool } from "../../store/spool.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";

const KEEP_MS = 7 * DAY_MS;

const COLUMNS = { peer: "text", channel: "text", message_id: "text", spool: "text", touched_tick: "int" } as const;
const selectOne = sql("SELECT * FROM inbox_transfers WHERE peer = ? AND channel = ?", ["text", "text"], COLUMNS);
const selectAll = sql("SELECT * FROM inbox_transfers", [], COLUMNS);
const replaceOne = sql("REPLACE INTO inbox_transfers VALUES (?, ?, ?, ?, ?)", ["text", "text", "text", "text", "int"]);
const deleteOne = sql("DELETE FROM inbox_transfers WHERE peer = ? AND channel = ? AND spool = ?", [
  "text",
  "text",
  "text",
]);

export interface PartialMessage {
  readonly peer: string;
  readonly channel: string;
  readonly message_id: string;
  readonly spool: string;
}

export function findPartial(reader: Reader, peer: string, channel: string): PartialMessage | undefined {
  return reader.get(selectOne, peer, channel);
}

export function savePartial(tx: Transaction, { peer, channel, message_id, spool }: PartialMessage, tick: number): void {
  tx.run(replaceOne, peer, channel, message_id, spool, tick);
}

/** The file lives on as a message's. */
export function finishPartial(tx: Transaction, { peer, channel, spool }: PartialMessage): void {
  tx.run(deleteOne, peer, channel, spool);
}

export function discardPartial(tx: Transaction, spool: Spool, { peer, channel, spool: name }: PartialMessage): void {
  if (tx.run(deleteOne, peer, channel, name) > 0) spool.remove(tx, name);
}

/** Nothing is lost by this: the sender still holds the whole message. */
export function discardStalePartials(tx: Transaction, spool: Spool, nowTick: number): void {
  for (const partial of tx.all(selectAll)) {
    const abandoned = partial.touched_tick < nowTick - KEEP_MS && !spool.isBeingWritten(partial.spool);
    if (abandoned || !spool.isPresent(partial.spool)) discardPartial(tx, spool, partial);
  }
}
