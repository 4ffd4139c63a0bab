// A receiver can be restored a second time while its gap is being filled. So its sender also reports the last message
// of that gap which it has acknowledged. If it lacks that one, it finds a new gap.
import { type Reader, sql, type Transaction } from "../../store/sql.ts";

const noteAccepted = sql(
  `UPDATE gap_resends SET accepted_id = ?3
   WHERE peer = ?1 AND channel = ?2 AND finished = 0 AND through_sequence >= ?4
     AND substr(coalesce(accepted_id, ''), 25) < substr(?3, 25)`,
  ["text", "text", "text", "int"],
);
const selectAccepted = sql(
  `SELECT channel, coalesce(accepted_id, '') AS id FROM gap_resends
   WHERE peer = ? AND finished = 0 AND accepted_id IS NOT NULL ORDER BY last_sequence DESC`,
  ["text"],
  { channel: "text", id: "text" },
);

/** Notes an acknowledged message, if it was sent to fill a gap. */
export function noteResendAccepted(
  tx: Transaction,
  { peer, channel }: { peer: string; channel: string },
  id: string,
  sequence: number,
): void {
  tx.queue(noteAccepted, peer, channel, id, sequence);
}

/** For each gap of this peer that is being filled, the last message that it has acknowledged. */
export function lastResentIds(reader: Reader, peer: string): { channel: string; id: string }[] {
  return reader.all(selectAccepted, peer);
}
