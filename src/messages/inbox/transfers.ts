// Large messages that have arrived in part. A lane has at most one, since its messages come in order.
import { sequenceOf } from "../../base/message/message_id.ts";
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

/** A large message that has arrived in part, and its spool file. */
export interface PartialMessage {
  readonly peer: string;
  readonly channel: string;
  readonly message_id: string;
  readonly spool: string;
}

/** The message that is on its way in on this lane. */
export function findPartial(reader: Reader, peer: string, channel: string): PartialMessage | undefined {
  return reader.get(selectOne, peer, channel);
}

/** Remembers a message that has begun to arrive, so that it can resume. */
export function savePartial(tx: Transaction, { peer, channel, message_id, spool }: PartialMessage, tick: number): void {
  tx.run(replaceOne, peer, channel, message_id, spool, tick);
}

/** Forgets a transfer that is complete. Its file lives on as a message's. */
export function finishPartial(tx: Transaction, { peer, channel, spool }: PartialMessage): void {
  tx.run(deleteOne, peer, channel, spool);
}

/** Forgets a transfer, and deletes its file. */
export function discardPartial(tx: Transaction, spool: Spool, { peer, channel, spool: name }: PartialMessage): void {
  if (tx.run(deleteOne, peer, channel, name) > 0) spool.remove(tx, name);
}

/** Discards all that a peer has sent in part. */
export function discardPartialsOf(tx: Transaction, spool: Spool, peer: string): void {
  for (const partial of tx.all(selectAll)) if (partial.peer === peer) discardPartial(tx, spool, partial);
}

/**
 * The transfers that nobody will finish: their file is gone, their sender has been away for a week, or it has let go of
 * the message. Discarding one loses nothing, since a sender that comes back has the whole message.
 */
export function abandonedPartials(
  reader: Reader,
  spool: Spool,
  nowTick: number,
  heldFrom: ReadonlyMap<string, number>,
): PartialMessage[] {
  return reader.all(selectAll).filter(({ peer, message_id, spool: name, touched_tick }) => {
    if (!spool.isPresent(name)) return true;
    const sequence = sequenceOf(message_id);
    const isGivenUp = sequence > 0 && sequence < (heldFrom.get(peer) ?? 0);
    return (isGivenUp || touched_tick < nowTick - KEEP_MS) && !spool.isBeingWritten(name);
  });
}
