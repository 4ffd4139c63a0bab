// What the history holds under a seal, for a key rotation, `check` and a repair.
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { contentIdentity } from "../table/row_seals.ts";
import { partIdentity } from "./index_parts.ts";
import { detailIdentity } from "./trail.ts";

const selectNextRow = sql(
  `SELECT h.id, coalesce(box, '?') AS box, coalesce(peer, '?') AS peer, coalesce(channel, '?') AS channel, message_id,
     span, members, sealed
   FROM history h LEFT JOIN history_lanes l ON l.id = lane WHERE h.id > ? ORDER BY h.id LIMIT 1`,
  ["int"],
  {
    id: "int",
    box: "text",
    peer: "text",
    channel: "text",
    message_id: "text",
    span: "int",
    members: "blob?",
    sealed: "blob",
  },
);
const updateRow = sql("UPDATE history SET sealed = ? WHERE id = ?", ["blob", "int"]);
const deleteRow = sql("DELETE FROM history WHERE id = ?", ["int"]);
const selectNextDetail = sql(
  `SELECT history, serial, sealed_detail FROM history_events
   WHERE (history, serial) > (?, ?) AND sealed_detail IS NOT NULL ORDER BY history, serial LIMIT 1`,
  ["int", "int"],
  { history: "int", serial: "int", sealed_detail: "blob?" },
);
const updateDetail = sql(
  "UPDATE history_events SET sealed_detail = ? WHERE history = ? AND serial = ?",
  ["blob?", "int", "int"],
);
const selectNextPart = sql(
  "SELECT block, part, sealed FROM history_index WHERE (block, part) > (?, ?) ORDER BY block, part LIMIT 1",
  ["int", "int"],
  { block: "int", part: "int", sealed: "blob" },
);
const updatePart = sql("UPDATE history_index SET sealed = ? WHERE block = ? AND part = ?", ["blob", "int", "int"]);
const deletePart = sql("DELETE FROM history_index WHERE block = ? AND part = ?", ["int", "int"]);

/** One value under the cipher of rows. */
export interface KeptSeal {
  /** Its table and its row, for reports. */
  readonly place: string;
  readonly identity: string;
  readonly sealed: Uint8Array;
  save(tx: Transaction, sealed: Uint8Array): void;
  /** Removes it, because it does not open. */
  discard(tx: Transaction): void;
}

/** The sealed rows, one at a time. */
export function* rowSeals(reader: Reader): Iterable<KeptSeal> {
  for (let row = reader.get(selectNextRow, 0); row; row = reader.get(selectNextRow, row.id)) {
    const { id, box, sealed } = row;
    const identity = contentIdentity(box, row);
    yield {
      place: `history/${identity}`,
      identity,
      sealed,
      save: (tx, sealed) => tx.run(updateRow, sealed, id),
      discard: (tx) => tx.run(deleteRow, id),
    };
  }
}

/** The sealed errors and answers, one at a time. */
export function* detailSeals(reader: Reader): Iterable<KeptSeal> {
  for (let row = reader.get(selectNextDetail, 0, 0); row; row = reader.get(selectNextDetail, row.history, row.serial)) {
    const { history, serial } = row;
    const identity = detailIdentity(row);
    const save = (tx: Transaction, sealed: Uint8Array | null): number => tx.run(updateDetail, sealed, history, serial);
    yield { place: identity, identity, sealed: row.sealed_detail!, save, discard: (tx) => save(tx, null) };
  }
}

/** The sealed parts of the search index, one at a time. */
export function* indexSeals(reader: Reader): Iterable<KeptSeal> {
  for (let row = reader.get(selectNextPart, 0, 0); row; row = reader.get(selectNextPart, row.block, row.part)) {
    const { block, part, sealed } = row;
    const identity = partIdentity(row);
    yield {
      place: identity,
      identity,
      sealed,
      save: (tx, sealed) => tx.run(updatePart, sealed, block, part),
      discard: (tx) => tx.run(deletePart, block, part),
    };
  }
}
