import type { Keys } from "../crypto/keys.ts";
import { sql, type Transaction } from "../store/sql.ts";
import { openSealed } from "./sealed_values.ts";

// Each takes a value's place, as `openSealed` names it.
const deleteKv = sql("DELETE FROM kv WHERE 'kv/' || namespace || '/' || lower(hex(key)) = ?", ["text"]);
const deleteCredential = sql("DELETE FROM credentials WHERE 'credentials/' || provider = ?", ["text"]);
const deleteFile = sql("DELETE FROM spool_files WHERE 'spool_files/' || name = ?", ["text"]);
const deleteReport = sql("DELETE FROM site_reports WHERE 'site_reports/' || peer = ?", ["text"]);
const clearReason = sql("UPDATE outcomes SET sealed_reason = NULL WHERE 'outcomes.reason/' || message_id = ?", [
  "text",
]);

/** Removes the stored values, sites' reports, refusals' reasons, history, credentials and keys of spool files that do not open. Returns their places. */
export function discardDamagedValues(tx: Transaction, keys: Keys): string[] {
  const places: string[] = [];
  for (const [{ place, discard }, plain] of openSealed(tx, keys)) {
    if (plain) continue;
    discard?.(tx);
    if (
      discard ||
      [deleteKv, deleteCredential, deleteFile, deleteReport, clearReason].some((remove) => tx.run(remove, place) > 0)
    ) {
      places.push(place);
    }
  }
  return places;
}
