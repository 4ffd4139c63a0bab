import { MIB } from "../base/bytes/bytes.ts";
import { DAY_MS } from "../base/text/units.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import { sql, type Transaction } from "../store/sql.ts";
import { AuditChain, type AuditRow, selectNewer } from "./audit_chain.ts";
import type { AuditRecorder } from "./audit_log.ts";

/** How long an entry is kept while there is room: six years. */
export const AUDIT_AGE_MS = 2192 * DAY_MS;
const MAX_BYTES = 64 * MIB;
const QUOTA_SHARE = 1 / 16;
const PRUNE_PAGE = 500;
// The hash, the numbers and SQLite's own bytes.
const ENTRY_OVERHEAD_BYTES = 64;

const sumBytes = sql(
  `SELECT coalesce(sum(octet_length(actor) + octet_length(action) + octet_length(subject) + octet_length(before) +
     octet_length(after) + ${ENTRY_OVERHEAD_BYTES}), 0) AS bytes
   FROM audit_log WHERE id > ? AND id <= ?`,
  ["int", "int"],
  { bytes: "int" },
);
const deleteThrough = sql("DELETE FROM audit_log WHERE id <= ?", ["int"]);

/** Removes the oldest entries once they are too old or too many, and moves the chain's start past them. */
export class AuditRetention {
  readonly #db: Database;
  readonly #chain: AuditChain;
  /** The size of the log up to an entry, so that each entry is measured once. */
  #measured = { throughId: 0, bytes: 0 };

  constructor({ db, keys }: Store, private readonly audit: AuditRecorder) {
    this.#db = db;
    this.#chain = new AuditChain(keys);
  }

  /** Removes a page of entries at most, and never the newest. True if more are left to remove. */
  prune(tx: Transaction): boolean {
    const throughId = this.#chain.end(tx).afterId;
    let bytes = this.#measured.bytes + tx.get(sumBytes, this.#measured.throughId, throughId)!.bytes;
    const maxBytes = Math.min(MAX_BYTES, (this.#db.space.maxBytes || Infinity) * QUOTA_SHARE);
    const leaving: AuditRow[] = [];
    for (const row of tx.each(selectNewer, 0, PRUNE_PAGE)) {
      if (row.id === throughId || (bytes <= maxBytes && !this.#isTooOld(row))) break;
      bytes -= tx.get(sumBytes, row.id - 1, row.id)!.bytes;
      leaving.push(row);
    }
    if (leaving.length > 0) this.#remove(tx, leaving);
    tx.afterCommit(() => {
      this.#measured = { throughId, bytes };
    });
    return leaving.length === PRUNE_PAGE;
  }

  // By both clocks: the calendar can jump ahead, and entries from before the steady time was kept have none.
  #isTooOld({ recorded_at, recorded_tick }: AuditRow): boolean {
    const { clock, steady } = this.#db;
    return Math.min(clock.wallMs() - recorded_at, steady.now() - recorded_tick) > AUDIT_AGE_MS;
  }

  #remove(tx: Transaction, rows: readonly AuditRow[]): void {
    let place = this.#chain.start(tx);
    let firstBrokenId: number | undefined;
    for (const row of rows) {
      if (place && row.id <= place.afterId) continue;
      if (!place || !this.#chain.follows(row, place)) firstBrokenId ??= row.id;
      place = this.#chain.placeAfter(row);
    }
    this.#chain.startAt(tx, place!);
    tx.run(deleteThrough, rows.at(-1)!.id);
    // Otherwise the trace of a tampering would go with the entries.
    if (firstBrokenId !== undefined) {
      this.audit.record(tx, { actor: "node", action: "audit.broken", subject: `entry ${firstBrokenId}` });
    }
  }
}
