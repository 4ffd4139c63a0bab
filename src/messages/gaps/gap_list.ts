// Gaps are messages that a receiver acknowledged and no longer knows of. Both ends keep them until an operator clears
// them. A cleared gap stays as a row, or the next stream would find it again.
import type { AuditRecorder } from "../../audit/audit_log.ts";
import { isOwnChannel, OUTCOMES } from "../../base/message/own_channels.ts";
import { matchesName } from "../../base/text/names.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { noteReportsLost } from "../outcomes/doubts.ts";
import type { LaneName } from "../table/room.ts";

const MAX_GAPS_OF_A_PEER = 2000;

const GAP = {
  box: "text",
  peer: "text",
  channel: "text",
  first_sequence: "int",
  last_sequence: "int",
  found_at: "int",
} as const;
const selectOpen = sql(
  `SELECT ${Object.keys(GAP).join()} FROM gaps WHERE cleared = 0 ORDER BY peer, box, channel`,
  [],
  GAP,
);
const insertGap = sql("INSERT OR IGNORE INTO gaps VALUES (?, ?, ?, ?, ?, ?, 0)", [
  "text",
  "text",
  "text",
  "int",
  "int",
  "int",
]);
const deleteExcess = sql(
  `DELETE FROM gaps WHERE peer = ?1 AND (box, channel, last_sequence) IN (
     SELECT box, channel, last_sequence FROM gaps WHERE peer = ?1
     ORDER BY cleared, found_at DESC LIMIT -1 OFFSET ${MAX_GAPS_OF_A_PEER})`,
  ["text"],
);
const markCleared = sql(
  "UPDATE gaps SET cleared = 1 WHERE peer = ? AND box = ? AND channel = ? AND last_sequence = ?",
  ["text", "text", "text", "int"],
);

/** One gap as it is shown. In the outbox it is the peer that lacks the messages, and in the inbox this node. */
export interface Gap extends LaneName {
  readonly box: "outbox" | "inbox";
  readonly first_sequence: number;
  readonly last_sequence: number;
  /** By the calendar. */
  readonly found_at: number;
}

/** The gaps that nobody has cleared. */
export function openGaps(reader: Reader): Gap[] {
  return reader.all(selectOpen) as Gap[];
}

/**
 * Records a gap. False if it was known, or does not matter. Of what nodes tell each other, only an outcome is missed:
 * a config is sent again, a rollout shows whom it waits for, and nobody waits for the rest any more.
 */
export function addGap(tx: Transaction, { box, peer, channel, first_sequence, last_sequence, found_at }: Gap): boolean {
  if (isOwnChannel(channel) && channel !== OUTCOMES) return false;
  if (tx.run(insertGap, box, peer, channel, first_sequence, last_sequence, found_at) === 0) return false;
  tx.run(deleteExcess, peer);
  if (box === "inbox" && channel === OUTCOMES) noteReportsLost(tx, peer);
  return true;
}

/** Clears the gaps of a peer, of a channel, or all, and audits each. Returns them. */
export function clearGaps(tx: Transaction, audit: AuditRecorder, only: Partial<LaneName>, actor: string): Gap[] {
  const gaps = openGaps(tx)
    .filter(({ peer, channel }) => matchesName(peer, only.peer) && matchesName(channel, only.channel));
  for (const gap of gaps) {
    tx.run(markCleared, gap.peer, gap.box, gap.channel, gap.last_sequence);
    audit.record(tx, { actor, action: "gap.clear", subject: `${gap.peer}/${gap.channel}`, before: { ...gap } });
  }
  return gaps;
}
