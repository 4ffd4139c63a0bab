import type { Keys } from "../crypto/keys.ts";
import { sql, type Transaction } from "../store/sql.ts";
import { openSealed } from "./sealed_values.ts";

// Each takes a value's place, as `openSealed` names it.
const deleteKv = sql("DELETE FROM kv WHERE 'kv/' || namespace || '/' || lower(hex(key)) = ?", ["text"]);
const deleteCredential = sql("DELETE FROM credentials WHERE 'credentials/' || provider = ?", ["text"]);
const deleteFile = sql("DELETE FROM spool_files WHERE 'spool_files/' || name = ?", ["text"]);

/** Removes the values that do not open, but for the contents of messages. Returns their places. */
export function discardDamagedValues(tx: Transaction, keys: Keys): string[] {
  const places: string[] = [];
  for (const [{ place, discard }, plain] of openSealed(tx, keys)) {
    if (plain) continue;
    if (discard) discard(tx);
    else if (![deleteKv, deleteCredential, deleteFile].some((remove) => tx.run(remove, place) > 0)) continue;
    places.push(place);
  }
  return places;
}
