// What is remembered of acked messages: no content, only enough to answer "what became of it?".
import { sequenceOf } from "../../base/message/message_id.ts";
import { DAY_MS } from "../../base/text/units.ts";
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

const ROWS = `SELECT message_id, sequence, peer, channel, attempts, size, created_at, span, sizes, members
  FROM outbox_acked CROSS JOIN outbox_lanes l ON l.id = lane
  WHERE sequence > ?1 AND peer = coalesce(?2, peer) AND channel = coalesce(?3, channel)`;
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
): MessagePage<OutboxStatus> {
  const messages: MessageSummary<"acked">[] = [];
  const add = (row: RowOf<typeof selectAfter>): void => {
    const shared = { peer: row.peer, channel: row.channel, attempts: row.attempts, cause: null, reason: null };
    for (const { id, sequence, size, laterMs = 0 } of membersOf(row)) {
      if (sequence <= after) continue;
      messages.push({ id, sequence, size, ...shared, status: "acked", createdAt: row.created_at + laterMs });
    }
  };
  let through = after;
  for (const row of reader.each(selectAfter, after, peer ?? null, channel ?? null)) {
    add(row);
    through = row.sequence;
    if (messages.length >= limit) break;
  }
  // Other lanes' runs end later, and may start sooner.
  reader.all(selectReachingBack, through, peer ?? null, channel ?? null).forEach(add);
  messages.sort((a, b) => a.sequence - b.sequence).splice(limit);
  return { messages, next: messages.length === limit ? String(messages.at(-1)?.sequence) : undefined };
}

/** The record of an acked message, while it is kept. */
export function findAcked(reader: Reader, id: string): MessageSummary<OutboxStatus> | undefined {
  return listAcked(reader, {}, 1, sequenceOf(id) - 1).messages.find((message) => message.id === id);
}

/** Forgets a page of the oldest. True if there may be more. */
export function pruneAcked(tx: Transaction, nowTick: number, quotaBytes: number): boolean {
  const oldest = tx.get(selectOldest);
  if (!oldest) return false;
  const kept = Math.min(MAX_KEPT, Math.floor((quotaBytes || Infinity) / QUOTA_BYTES_EACH));
  return tx.run(deleteOld, oldest.sequence + PRUNE_PAGE, oldest.newest - kept, nowTick - KEEP_MS) > 0;
}
