// What is remembered of acked messages: no content, only enough to answer "what became of it?".
import { DAY_MS } from "../../base/text/units.ts";
import type { Filter, MessagePage, MessageSummary, OutboxStatus } from "../mailbox.ts";
import { memberOf } from "../table/runs.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { sequenceOf } from "../../base/message/message_id.ts";

const KEEP_MS = 7 * DAY_MS;
const MAX_KEPT = 1_000_000;
// Their share of a quota is a thirty-second, at about 80 bytes each.
const QUOTA_BYTES_EACH = 32 * 80;
const PRUNE_PAGE = 5000;

const selectPage = sql(
  `SELECT message_id, sequence, peer, channel, attempts, size, created_at, span, sizes
   FROM outbox_acked CROSS JOIN outbox_lanes l ON l.id = lane
   WHERE sequence > ? AND peer = coalesce(?, peer) AND channel = coalesce(?, channel) ORDER BY sequence`,
  ["int", "text?", "text?"],
  {
    message_id: "text",
    sequence: "int",
    peer: "text",
    channel: "text",
    attempts: "int",
    size: "int",
    created_at: "int",
    span: "int",
    sizes: "blob?",
  },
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

export function listAcked(
  reader: Reader,
  { peer, channel }: Filter<OutboxStatus>,
  limit: number,
  after: number,
): MessagePage<OutboxStatus> {
  const messages: MessageSummary<"acked">[] = [];
  for (const row of reader.each(selectPage, after, peer ?? null, channel ?? null)) {
    const shared = { peer: row.peer, channel: row.channel, attempts: row.attempts, createdAt: row.created_at };
    const skipped = Math.max(0, after - (row.sequence - row.span));
    for (let index = skipped; index < row.span && messages.length < limit; index++) {
      messages.push({ ...memberOf(row, index), ...shared, status: "acked", cause: null, reason: null });
    }
    if (messages.length >= limit) break;
  }
  return { messages, next: messages.length === limit ? String(messages.at(-1)?.sequence) : undefined };
}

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
