// Erases messages from the history. A run stays whole: the content of a purged message in it becomes empty.
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { eraseOutcomeReason } from "../outcomes/outcome_records.ts";
import { packContents } from "../table/runs.ts";
import { adjustLane, contentsOf, KEPT_OVERHEAD_BYTES, removeRows, sealsOf, stillKept } from "./rows.ts";
import type { FoundMessage } from "./search.ts";
import { eraseDetails } from "./trail.ts";

const updateRow = sql(
  "UPDATE history SET messages = ?, bytes = ?, sealed = ? WHERE id = ?",
  ["int", "int", "blob", "int"],
);

/** Erases messages of one row, and every error or answer that may quote them. Returns how many were still there. */
export function erase(tx: Transaction, { keys, spool }: Store, messages: readonly FoundMessage[]): number {
  const row = stillKept(tx, messages[0]!.row);
  if (!row) return 0;
  const contents = contentsOf(tx, keys, row);
  const erased = messages.filter(({ index }) => contents?.[index]?.length !== 0);
  if (row.box === "outbox") { for (const { id } of erased) eraseOutcomeReason(tx, id); }
  // A row that is damaged cannot be sealed again, so all of it goes.
  if (!contents || erased.length >= row.messages) {
    removeRows(tx, spool, [row]);
    return erased.length;
  }
  for (const { index, sequence } of erased) {
    contents[index] = NO_BYTES;
    eraseDetails(tx, row.id, sequence);
  }
  const sealed = sealsOf(keys, row.box).seal(row, packContents(contents.map((content) => ({ content }))));
  const bytes = KEPT_OVERHEAD_BYTES + sealed.length;
  tx.run(updateRow, row.messages - erased.length, bytes, sealed, row.id);
  tx.run(adjustLane, -erased.length, bytes - row.bytes, row.lane);
  return erased.length;
}
