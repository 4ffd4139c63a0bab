// The record of each send to a group. It answers a repeat of the send, and says whose messages belong together.
import { idWithSequence, sequenceOf } from "../../../base/message/message_id.ts";
import { IS_OWN_CHANNEL } from "../../../base/message/own_channels.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../../store/sql.ts";
import { FIRST_KEY } from "../../table/message_statements.ts";
import { MAX_SPREAD } from "../../table/runs.ts";
import type { GroupSend } from "./group_send.ts";

const PRUNE_PAGE = 200;

const ROWS = "SELECT first_sequence, first_id, group_name, channel, created_at, members FROM group_sends";
const ROW = {
  first_sequence: "int",
  first_id: "text",
  group_name: "text",
  channel: "text",
  created_at: "int",
  members: "text",
} as const;
// A run that only reaches across the send counts too, which keeps a record a little longer.
const hasMessagesIn = (table: string): string =>
  `EXISTS (SELECT 1 FROM ${table} WHERE sequence BETWEEN g.first_sequence AND g.last_sequence + ${MAX_SPREAD}
     AND ${FIRST_KEY.outbox} <= g.last_sequence)`;

const insertSend = sql(
  "INSERT INTO group_sends VALUES (?, ?, ?, ?, ?, ?, ?)",
  ["int", "int", "text", "text", "text", "int", "text"],
);
const selectAround = sql(`${ROWS} WHERE first_sequence <= ? ORDER BY first_sequence DESC LIMIT 1`, ["int"], ROW);
const selectLatest = sql(
  `${ROWS} WHERE group_name = coalesce(?, group_name) AND NOT (${IS_OWN_CHANNEL}) ORDER BY first_sequence DESC LIMIT ?`,
  ["text?", "int"],
  ROW,
);
const selectHeld = sql(
  `SELECT first_sequence FROM group_sends g WHERE first_sequence BETWEEN ? AND ? AND ${hasMessagesIn("outbox")}`,
  ["int", "int"],
  { first_sequence: "int" },
);
const selectFinished = sql(
  `SELECT first_sequence FROM group_sends g
   WHERE first_sequence <= coalesce((SELECT min(sequence) FROM outbox_acked), (SELECT max(first_sequence) FROM group_sends))
     AND NOT EXISTS (SELECT 1 FROM idempotency_keys WHERE sequence = g.first_sequence)
     AND NOT ${hasMessagesIn("outbox")} AND NOT ${hasMessagesIn("outbox_acked")}
   LIMIT ${PRUNE_PAGE}`,
  [],
  { first_sequence: "int" },
);
const deleteSend = sql("DELETE FROM group_sends WHERE first_sequence = ?", ["int"]);

/** Records a send whose messages got neighbouring sequences in one commit. */
export function recordGroupSend(tx: Transaction, { id, group, channel, createdAt, members }: GroupSend): void {
  const names = members.map(({ to }) => to).join();
  tx.run(insertSend, members[0]!.sequence, members.at(-1)!.sequence, id, group, channel, createdAt, names);
}

/** The send that this message belongs to. */
export function findGroupSend(reader: Reader, messageId: string): GroupSend | undefined {
  const row = reader.get(selectAround, sequenceOf(messageId));
  const send = row && toGroupSend(row);
  return send?.members.some(({ id }) => id === messageId) ? send : undefined;
}

/** The latest sends, newest first. */
export function latestGroupSends(reader: Reader, limit: number, group: string | undefined): GroupSend[] {
  return reader.all(selectLatest, group ?? null, limit).map(toGroupSend);
}

/** The first sequences, within a range, of the sends that still have a message in the outbox. */
export function heldGroupSends(reader: Reader, first: number, last: number): number[] {
  return reader.all(selectHeld, first, last).map(({ first_sequence }) => first_sequence);
}

/** Forgets a page of the sends of which no message, acked record or idempotency key is left. True if there may be more. */
export function pruneGroupSends(tx: Transaction): boolean {
  const finished = tx.all(selectFinished);
  for (const { first_sequence } of finished) tx.run(deleteSend, first_sequence);
  return finished.length === PRUNE_PAGE;
}

function toGroupSend(row: RowOf<typeof selectAround>): GroupSend {
  const members = row.members.split(",").map((to, index) => {
    const sequence = row.first_sequence + index;
    return { to, id: idWithSequence(row.first_id, sequence), sequence };
  });
  return { id: row.first_id, group: row.group_name, channel: row.channel, createdAt: row.created_at, members };
}
