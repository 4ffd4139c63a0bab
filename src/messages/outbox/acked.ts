// What is remembered of acked messages: no content, only enough to answer "what became of it?".
import { sequenceOf } from "../../base/message/message_id.ts";
import { allSpellings } from "../../base/text/names.ts";
import { DAY_MS } from "../../base/text/units.ts";
import { IS_OWN_CHANNEL } from "../../base/message/own_channels.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import type { Filter, MessagePage, MessageSummary, OutboxStatus } from "../mailbox.ts";
import { membersOf } from "../table/members.ts";
import { FIRST_KEY } from "../table/message_statements.ts";
import { MAX_SPREAD } from "../table/runs.ts";

const KEEP_MS = 7 * DAY_MS;
const MAX_KEPT = 1_000_000;
// Their share of a quota is a thirty-second, at about 80 bytes each.
const QUOTA_BYTES_EACH = 32 * 80;
const PRUNE_PAGE = 5000;
const OVERDUE_PAGES = 4;

const ROWS = `SELECT message_id, sequence, peer, channel, attempts, size, created_at, span, sizes, members, acked_tick
  FROM outbox_acked CROSS JOIN outbox_lanes l ON l.id = lane
  WHERE sequence > ?1 AND (?2 IS NULL OR peer IN (SELECT value FROM json_each(?2)))
    AND ((?3 IS NULL AND NOT ${IS_OWN_CHANNEL}) OR channel IN (SELECT value FROM json_each(?3)))`;
const ROW = {
  message_id: "text",
  sequence: "int",
  peer: "text",
  channel: "text",
  attempts: "int",
  size: "int",
  created_at: "int",
  span: "int",
  sizes: "blob?",
  members: "blob?",
  acked_tick: "int",
} as const;
const selectAfter = sql(`${ROWS} ORDER BY sequence`, ["int", "text?", "text?"], ROW);
const selectReachingBack = sql(
  `${ROWS} AND sequence <= ?1 + ${MAX_SPREAD} AND ${FIRST_KEY.outbox} <= ?1`,
  ["int", "text?", "text?"],
  ROW,
);
const selectOldest = sql(
  "SELECT sequence, acked_tick, (SELECT max(sequence) FROM outbox_acked) AS newest FROM outbox_acked ORDER BY 1 LIMIT 1",
  [],
  { sequence: "int", acked_tick: "int", newest: "int" },
);
/** Like `selectMoved`, for a message that has been acked. */
export const selectMovedAcked = sql(
  "SELECT sequence FROM outbox_acked WHERE message_id = ? AND first_sequence = sequence",
  ["text"],
  { sequence: "int" },
);
const deleteOld = sql(
  "DELETE FROM outbox_acked WHERE sequence < ? AND (sequence <= ? OR acked_tick < ?)",
  ["int", "int", "int"],
);

/** A page of acked messages, in the order of their sequences. */
export function listAcked(
  reader: Reader,
  { peer, channel }: Filter<OutboxStatus>,
  limit: number,
  after: number,
  timeOf: (tick: number) => number,
): MessagePage<OutboxStatus> {
  const messages: MessageSummary<"acked">[] = [];
  const add = (row: RowOf<typeof selectAfter>): void => {
    const shared = { peer: row.peer, channel: row.channel, attempts: row.attempts, cause: null, reason: null };
    for (const { id, sequence, size, laterMs = 0 } of membersOf(row)) {
      if (sequence <= after) continue;
      const createdAt = row.created_at + laterMs;
      const updatedAt = Math.max(createdAt, timeOf(row.acked_tick));
      messages.push({ id, sequence, size, ...shared, status: "acked", createdAt, updatedAt });
    }
  };
  let through = after;
  for (const row of reader.each(selectAfter, after, spellingsJson(peer), spellingsJson(channel))) {
    add(row);
    through = row.sequence;
    if (messages.length >= limit) break;
  }
  // Other lanes' runs end later, and may start sooner.
  reader.all(selectReachingBack, through, spellingsJson(peer), spellingsJson(channel)).forEach(add);
  messages.sort((a, b) => a.sequence - b.sequence).splice(limit);
  return { messages, next: messages.length === limit ? String(messages.at(-1)?.sequence) : undefined };
}

/** The record of an acked message, while it is kept. */
export function findAcked(
  reader: Reader,
  id: string,
  timeOf: (tick: number) => number,
  sequence: number = sequenceOf(id),
): MessageSummary<OutboxStatus> | undefined {
  return listAcked(reader, {}, 1, sequence - 1, timeOf).messages.find((message) => message.id === id);
}

function spellingsJson(name: string | undefined): string | null {
  return name === undefined ? null : JSON.stringify(allSpellings([name]));
}

/** Forgets a page of the oldest. True if there may be more. */
export function pruneAcked(tx: Transaction, nowTick: number, quotaBytes: number): boolean {
  const oldest = tx.get(selectOldest);
  if (!oldest) return false;
  const through = oldest.newest - keptWith(quotaBytes);
  return tx.run(deleteOld, oldest.sequence + PRUNE_PAGE, through, nowTick - KEEP_MS) > 0;
}

/** True if there are several pages more than are kept. */
export function areAckedOverdue(reader: Reader, quotaBytes: number): boolean {
  const oldest = reader.get(selectOldest);
  return oldest !== undefined && oldest.newest - oldest.sequence > keptWith(quotaBytes) + OVERDUE_PAGES * PRUNE_PAGE;
}

function keptWith(quotaBytes: number): number {
  return Math.min(MAX_KEPT, Math.floor((quotaBytes || Infinity) / QUOTA_BYTES_EACH));
}
