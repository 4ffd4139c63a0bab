// Each entry's keyed hash covers the link to the entry before it. `audit_head` vouches for the end of the chain, and
// `audit_start` for its start.
import { NO_BYTES, sameBytes } from "../base/bytes/bytes.ts";
import type { KeyedHash } from "../crypto/hash.ts";
import type { Keys } from "../crypto/keys.ts";
import type { Database } from "../store/database.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../store/sql.ts";

const VERIFY_PAGE = 1000;

const COLUMNS = {
  id: "int",
  recorded_at: "int",
  actor: "text",
  action: "text",
  subject: "text",
  before: "text",
  after: "text",
  hash: "blob",
  recorded_tick: "int",
} as const;
export const selectOlder = sql(
  "SELECT * FROM audit_log WHERE id < ? ORDER BY id DESC LIMIT ?",
  ["int", "int"],
  COLUMNS,
);
export const selectNewer = sql("SELECT * FROM audit_log WHERE id > ? ORDER BY id LIMIT ?", ["int", "int"], COLUMNS);
const insertEntry = sql(
  "INSERT INTO audit_log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
  ["int", "int", "text", "text", "text", "text", "text", "blob", "int"],
);
const selectHead = sql("SELECT hash FROM audit_head", [], { hash: "blob" });
const replaceHead = sql("REPLACE INTO audit_head VALUES (1, ?)", ["blob"]);
const selectStart = sql("SELECT after_id, link, hash FROM audit_start", [], {
  after_id: "int",
  link: "blob",
  hash: "blob",
});
const replaceStart = sql("REPLACE INTO audit_start VALUES (1, ?, ?, ?)", ["int", "blob", "blob"]);
// A node gets its own peer record with an entry, so beside one an empty log is a log that was wiped, head and all.
const selectOwnPeer = sql("SELECT 1 AS found FROM kv WHERE namespace GLOB '/identity-*'", [], { found: "int" });

/** An entry as it is stored. */
export type AuditRow = RowOf<typeof selectOlder>;

/** Whether the log is as it was written. */
export interface AuditVerdict {
  /** How many entries the chain vouches for. */
  readonly entries: number;
  /** The chain starts after this entry. Absent while it starts with the first. */
  readonly after_id?: number;
  /** Absent when the chain holds. */
  readonly problem?: string;
}

/** A place in the chain: just after an entry, with the link that the next entry's hash covers. */
export interface ChainPlace {
  readonly afterId: number;
  readonly link: Uint8Array;
}

/** The hashes that make a change to the audit log show. */
export class AuditChain {
  readonly #hash: KeyedHash;

  constructor(keys: Keys) {
    this.#hash = keys.hasher("audit chain");
  }

  /** Adds an entry at the end. */
  extend(tx: Transaction, entry: Omit<AuditRow, "id" | "hash">): void {
    const { afterId, link } = this.end(tx);
    const { recorded_at, actor, action, subject, before, after, recorded_tick } = entry;
    const hash = this.#hashOf({ ...entry, id: afterId + 1 }, link);
    tx.run(insertEntry, afterId + 1, recorded_at, actor, action, subject, before, after, hash, recorded_tick);
    tx.run(replaceHead, this.#hash("head", hash));
  }

  /** Where the next entry goes. The link is the head's, so that a new entry cannot cover up a removed one. */
  end(reader: Reader): ChainPlace {
    const afterId = reader.get(selectOlder, Number.MAX_SAFE_INTEGER, 1)?.id ?? 0;
    return { afterId, link: reader.get(selectHead)?.hash ?? NO_BYTES };
  }

  /** Where verifying begins. Undefined if the record of that was altered. */
  start(reader: Reader): ChainPlace | undefined {
    const row = reader.get(selectStart);
    if (!row) return { afterId: 0, link: NO_BYTES };
    const place = { afterId: row.after_id, link: row.link };
    return sameBytes(row.hash, this.#startHash(place)) ? place : undefined;
  }

  /** Makes the chain start here. Entries before that place may then be removed. */
  startAt(tx: Transaction, place: ChainPlace): void {
    tx.run(replaceStart, place.afterId, place.link, this.#startHash(place));
  }

  /** True if this is the entry that was written at that place. */
  follows(row: AuditRow, { afterId, link }: ChainPlace): boolean {
    return row.id === afterId + 1 && sameBytes(row.hash, this.#hashOf(row, link));
  }

  placeAfter(row: AuditRow): ChainPlace {
    return { afterId: row.id, link: this.#hash("head", row.hash) };
  }

  /** Walks the whole chain, a page at a time, so that a long log stalls nothing. */
  async verify(db: Pick<Database, "snapshot" | "clock">): Promise<AuditVerdict> {
    const walk = { place: undefined };
    for (;;) {
      const verdict = db.snapshot((reader) => this.#verifyPage(reader, walk));
      if (verdict) return verdict;
      await new Promise<void>((resolve) => db.clock.soon(resolve));
    }
  }

  /** Moves the walk on by a page. Undefined if there is more to read. */
  #verifyPage(reader: Reader, walk: { place: ChainPlace | undefined }): AuditVerdict | undefined {
    const start = this.start(reader);
    if (!start) return { entries: 0, problem: "The record of where the audit log starts was altered." };
    // Retention may have overtaken the walk.
    let place = walk.place && walk.place.afterId > start.afterId ? walk.place : start;
    const verdict = (problem?: string): AuditVerdict => ({
      entries: place.afterId - start.afterId,
      ...start.afterId > 0 && { after_id: start.afterId },
      ...problem && { problem },
    });
    const page = reader.all(selectNewer, place.afterId, VERIFY_PAGE);
    for (const row of page) {
      if (!this.follows(row, place)) {
        return verdict(`Audit entry ${place.afterId + 1} was altered, or entries were removed just before it.`);
      }
      place = this.placeAfter(row);
    }
    walk.place = place;
    if (page.length === VERIFY_PAGE) return undefined;
    const isWhole = sameBytes(place.link, this.end(reader).link) && (place.afterId > 0 || !reader.get(selectOwnPeer));
    return verdict(isWhole ? undefined : `Audit entries after number ${place.afterId} were removed.`);
  }

  #hashOf(row: Omit<AuditRow, "hash">, link: Uint8Array): Uint8Array {
    const fields = [row.id, row.recorded_at, row.actor, row.action, row.subject, row.before, row.after];
    return this.#hash("entry", JSON.stringify(fields), link);
  }

  #startHash({ afterId, link }: ChainPlace): Uint8Array {
    return this.#hash("start", `${afterId}/`, link);
  }
}
