// What is remembered of acked messages: no content, only enough to answer "what became of it?".
import { DAY_MS } from "../base/units.ts";
import type { Filter, MessagePage, MessageSummary, OutboxStatus } from "../channels/mailbox.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../store/sql.ts";
import { sequenceOf } from "./message_id.ts";

const KEEP_MS = 7 * DAY_MS;
const MAX_KEPT = 1_000_000;
// Their share of a quota is a thirty-second, at about 80 bytes each.
const QUOTA_BYTES_EACH = 32 * 80;
const PRUNE_PAGE = 5000;

const selectPage = sql(
  `SELECT message_id, sequence, peer, channel, attempts, size, created_at
   FROM outbox_acked CROSS JOIN outbox_lanes l ON l.id = lane
   WHERE sequence > ? AND peer = coalesce(?, peer) AND channel = coalesce(?, channel) ORDER BY sequence LIMIT ?`,
  ["int", "text?", "text?", "int"],
  {
    message_id: "text",
    sequence: "int",
    peer: "text",
    channel: "text",
    attempts: "int",
    size: "int",
    created_at: "int",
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
  const messages = reader.all(selectPage, after, peer ?? null, channel ?? null, limit).map(toSummary);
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

function toSummary(
  { message_id: id, created_at: createdAt, ...row }: RowOf<typeof selectPage>,
): MessageSummary<"acked"> {
  return { id, createdAt, ...row, status: "acked", cause: null, reason: null };
}
