// The history's rows, and the counters of their lanes.
import { epochOf, MAX_SEQUENCE, sequenceOf } from "../../base/message/message_id.ts";
import type { Keys } from "../../crypto/keys.ts";
import type { Spool } from "../../store/spool.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { unlessDamaged } from "../table/damage.ts";
import { RowSeals } from "../table/row_seals.ts";
import { MAX_SPREAD } from "../table/runs.ts";
import { releaseFile } from "../table/shared_files.ts";
import type { HistoryBox, KeptCount } from "./history.ts";

/** What a row costs beside its sealed content, with its indexes and a short trail, roughly. */
export const KEPT_OVERHEAD_BYTES = 300;

/** The result columns of a `RowLabel`. */
export const LABEL_COLUMNS = {
  message_id: "text",
  sequence: "int",
  span: "int",
  size: "int",
  sizes: "blob?",
  members: "blob?",
} as const;
const COLUMNS = {
  lane: "int",
  box: "text",
  peer: "text",
  channel: "text",
  ...LABEL_COLUMNS,
  previous: "int?",
  created_at: "int",
  kept_tick: "int",
  expires_tick: "int?",
  spool: "text?",
} as const;
/** The start of a query for `KeptRow`s, in which the history is `h` and its lanes are `l`. */
export const SELECT_KEPT = `SELECT h.id, h.messages, h.bytes, ${Object.keys(COLUMNS).join(", ")}
  FROM history h CROSS JOIN history_lanes l WHERE l.id = h.lane`;
/** The result columns of such a query. */
export const KEPT_COLUMNS = { id: "int", messages: "int", bytes: "int", ...COLUMNS } as const;

/** The row with this id. */
export const selectKept = sql(`${SELECT_KEPT} AND h.id = ?`, ["int"], KEPT_COLUMNS);
/** The highest id that a row has, or that the index still speaks of. */
export const selectLastId = sql(
  `SELECT coalesce(max(id), 0) AS last FROM (
     SELECT max(id) AS id FROM history
     UNION ALL SELECT last_id FROM history_blocks WHERE first_id = (SELECT max(first_id) FROM history_blocks)) ids`,
  [],
  { last: "int" },
);
/** Adds to a lane's counts of messages and of bytes. */
export const adjustLane = sql(
  "UPDATE history_lanes SET messages = messages + ?, bytes = bytes + ? WHERE id = ?",
  ["int", "int", "int"],
);
const selectSealed = sql("SELECT sealed FROM history WHERE id = ?", ["int"], { sealed: "blob" });
const deleteRow = sql("DELETE FROM history WHERE id = ?", ["int"]);
const countRemoval = sql(
  `UPDATE history_blocks SET removed_rows = removed_rows + 1
   WHERE first_id = (SELECT max(first_id) FROM history_blocks WHERE first_id <= ?1) AND last_id >= ?1`,
  ["int"],
);
/** Removes a lane unless it has a row. */
export const deleteEmptyLane = sql(
  "DELETE FROM history_lanes WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM history WHERE lane = ?1)",
  ["int"],
);

const selectBytes = sql(
  `SELECT (SELECT coalesce(sum(bytes), 0) FROM history_lanes) + (SELECT coalesce(sum(reserved_bytes), 0) FROM spool_files
     WHERE EXISTS (SELECT 1 FROM history WHERE spool = name)
       AND NOT EXISTS (SELECT 1 FROM outbox WHERE spool = name)
       AND NOT EXISTS (SELECT 1 FROM inbox WHERE spool = name)) AS bytes`,
  [],
  { bytes: "int" },
);
const selectCounts = sql(
  "SELECT box, channel, sum(messages) AS messages FROM history_lanes GROUP BY box, channel ORDER BY channel, box",
  [],
  { box: "text", channel: "text", messages: "int" },
);

/** A row of the history, without its sealed content. */
export type KeptRow = RowOf<typeof selectKept>;

/** The room that the history takes, roughly. A file that a live message still needs is not its own. */
export function historyBytes(reader: Reader): number {
  return reader.get(selectBytes)!.bytes;
}

/** How many messages each channel has in the history. */
export function keptCounts(reader: Reader): KeptCount[] {
  return reader.all(selectCounts) as KeptCount[];
}

/** An id without its stamp. The messages of a run have keys that sort together, and at most as high as the row's. */
export function idKeyOf(id: string): string {
  return sequenceOf(id) === 0 ? id : epochOf(id) + id.slice(-12);
}

/** The highest key that a row can have which holds this message. */
export function furthestKeyOf(id: string): string {
  const sequence = sequenceOf(id);
  if (sequence === 0) return id;
  return epochOf(id) + Math.min(MAX_SEQUENCE, sequence + MAX_SPREAD).toString(16).padStart(12, "0");
}

/** A row as it is now. Undefined if it has left the history since it was read. */
export function stillKept(reader: Reader, { id, message_id }: KeptRow): KeptRow | undefined {
  const row = reader.get(selectKept, id);
  return row?.message_id === message_id ? row : undefined;
}

/** The seals of a box. A row keeps its seal when it comes into the history. */
export function sealsOf(keys: Keys, box: string): RowSeals {
  return new RowSeals(box as HistoryBox, keys);
}

/** The encoded content of each message in a row; empty for one that was purged. Undefined if the row is damaged. */
export function contentsOf(reader: Reader, keys: Keys, row: KeptRow): Uint8Array[] | undefined {
  const sealed = reader.get(selectSealed, row.id)?.sealed;
  return sealed && unlessDamaged(() => sealsOf(keys, row.box).open(row, sealed));
}

/** Deletes rows with their trails. Returns the size of the spool files that go with them. */
export function removeRows(tx: Transaction, spool: Spool, rows: readonly KeptRow[]): number {
  let fileBytes = 0;
  for (const [lane, own] of Map.groupBy(rows, ({ lane }) => lane)) {
    let messages = 0;
    let bytes = 0;
    for (const row of own) {
      tx.run(deleteRow, row.id);
      tx.run(countRemoval, row.id);
      if (row.spool !== null && releaseFile(tx, spool, row.spool)) fileBytes += row.size;
      messages += row.messages;
      bytes += row.bytes;
    }
    tx.run(adjustLane, -messages, -bytes, lane);
    tx.run(deleteEmptyLane, lane);
  }
  return fileBytes;
}
