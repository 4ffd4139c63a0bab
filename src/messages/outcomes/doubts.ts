// Marks the records whose answer may never come. A mark is a change in the store, so no clock has a part in it. An answer
// that comes after all still counts.
import { sql, type Transaction } from "../../store/sql.ts";
import { HAS_LEFT } from "./upkeep.ts";

const MARK_WAITING = `UPDATE outcomes SET state = 'in_doubt'
  WHERE state = 'waiting' AND lane IN (SELECT id FROM outbox_lanes WHERE peer = ?)`;
const markAll = sql(MARK_WAITING, ["text"]);
const markDelivered = sql(`${MARK_WAITING} AND ${HAS_LEFT}`, ["text"]);

/** Some of a peer's reports are lost. One of them may be about a message whose ACK is still to come. */
export function noteReportsLost(tx: Transaction, peer: string): void {
  tx.run(markAll, peer);
}

/** The node that took a peer's messages is gone, or no longer knows this one. */
export function noteReceiverLost(tx: Transaction, peer: string): void {
  tx.run(markDelivered, peer);
}
