import { NO_BYTES, sameBytes } from "../base/bytes/bytes.ts";
import { isoTime } from "../base/text/units.ts";
import type { KeyedHash } from "../crypto/hash.ts";
import type { Keys } from "../crypto/keys.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import { type RowOf, sql, type Transaction } from "../store/sql.ts";

const VERIFY_PAGE = 1000;

/** Stored in the clear: never a secret, a hash of one, or a message's content. */
export interface AuditEvent {
  /** `cli:USER`, `peer:NAME`, `user:NAME` or `node`. */
  readonly actor: string;
  /** Such as `peer.add`. */
  readonly action: string;
  readonly subject: string;
  readonly before?: unknown;
  readonly after?: unknown;
}

export interface AuditEntry extends AuditEvent {
  readonly id: number;
  readonly time: string;
}

export interface AuditVerdict {
  readonly entries: number;
  /** Absent when the chain holds. */
  readonly problem?: string;
}

/** There is no way to change or remove an entry. */
export interface AuditLog {
  /** For an action that changes nothing else in the store. */
  append(event: AuditEvent): Promise<void>;
  /** The newest first. */
  list(options: { limit: number; beforeId?: number }): Promise<AuditEntry[]>;
  verify(): Promise<AuditVerdict>;
}

/** How a store's change and its entry commit together. */
export interface AuditRecorder {
  record(tx: Transaction, event: AuditEvent): void;
}

const COLUMNS = {
  id: "int",
  recorded_at: "int",
  actor: "text",
  action: "text",
  subject: "text",
  before: "text",
  after: "text",
  hash: "blob",
} as const;
const selectOlder = sql("SELECT * FROM audit_log WHERE id < ? ORDER BY id DESC LIMIT ?", ["int", "int"], COLUMNS);
const selectNewer = sql("SELECT * FROM audit_log WHERE id > ? ORDER BY id LIMIT ?", ["int", "int"], COLUMNS);
const insertEntry = sql(
  "INSERT INTO audit_log VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
  ["int", "int", "text", "text", "text", "text", "text", "blob"],
);
const selectHead = sql("SELECT hash FROM audit_head", [], { hash: "blob" });
const replaceHead = sql("REPLACE INTO audit_head VALUES (1, ?)", ["blob"]);
// A node gets its identity with an entry, so beside one an empty log is a log that was wiped, head and all.
const selectIdentity = sql("SELECT 1 AS found FROM kv WHERE namespace GLOB '/identity-*'", [], { found: "int" });

type EntryRow = RowOf<typeof selectOlder>;

export class SqliteAuditLog implements AuditLog, AuditRecorder {
  readonly #db: Database;
  readonly #chain: KeyedHash;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#chain = auditChain(keys);
  }

  record(tx: Transaction, event: AuditEvent): void {
    const row = {
      id: (tx.get(selectOlder, Number.MAX_SAFE_INTEGER, 1)?.id ?? 0) + 1,
      recorded_at: this.#db.clock.wallMs(),
      actor: storable(event.actor),
      action: event.action,
      subject: storable(event.subject),
      before: JSON.stringify(event.before ?? null),
      after: JSON.stringify(event.after ?? null),
    };
    // Chained to the head, not to the last row, so that a new entry cannot cover up a removed one.
    const hash = hashOf(this.#chain, row, tx.get(selectHead)?.hash ?? NO_BYTES);
    tx.run(insertEntry, row.id, row.recorded_at, row.actor, row.action, row.subject, row.before, row.after, hash);
    tx.run(replaceHead, this.#chain("head", hash));
  }

  append(event: AuditEvent): Promise<void> {
    return this.#db.write((tx) => this.record(tx, event));
  }

  list({ limit, beforeId }: { limit: number; beforeId?: number }): Promise<AuditEntry[]> {
    return Promise.try(() => this.#db.reader.all(selectOlder, beforeId ?? Number.MAX_SAFE_INTEGER, limit).map(toEntry));
  }

  verify(): Promise<AuditVerdict> {
    return verifyChain(this.#db, this.#chain);
  }
}

export function auditChain(keys: Keys): KeyedHash {
  return keys.hasher("audit chain");
}

/** A page at a time, so that a long log stalls nothing. */
export async function verifyChain(db: Pick<Database, "snapshot" | "clock">, chain: KeyedHash): Promise<AuditVerdict> {
  let head = NO_BYTES;
  for (let entries = 0;;) {
    const [page, stored, identity] = db.snapshot((reader) =>
      [reader.all(selectNewer, entries, VERIFY_PAGE), reader.get(selectHead), reader.get(selectIdentity)] as const
    );
    for (const row of page) {
      if (row.id !== entries + 1 || !sameBytes(row.hash, hashOf(chain, row, head))) {
        return { entries, problem: `Audit entry ${entries + 1} was altered, or entries were removed just before it.` };
      }
      head = chain("head", row.hash);
      entries++;
    }
    if (page.length < VERIFY_PAGE) {
      if (sameBytes(head, stored?.hash ?? NO_BYTES) && (entries > 0 || !identity)) return { entries };
      return { entries, problem: `Audit entries after number ${entries} were removed.` };
    }
    await new Promise<void>((resolve) => db.clock.soon(resolve));
  }
}

function hashOf(chain: KeyedHash, row: Omit<EntryRow, "hash">, head: Uint8Array): Uint8Array {
  const fields = [row.id, row.recorded_at, row.actor, row.action, row.subject, row.before, row.after];
  return chain("entry", JSON.stringify(fields), head);
}

// The driver would cut a text at a NUL and repair a lone surrogate, and the hash would no longer match.
function storable(text: string): string {
  return text.toWellFormed().replaceAll("\0", "\ufffd");
}

function toEntry({ id, recorded_at, actor, action, subject, before, after }: EntryRow): AuditEntry {
  return { id, time: isoTime(recorded_at), actor, action, subject, before: parse(before), after: parse(after) };
}

// An entry that was tampered with still has to be shown.
function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return json;
  }
}
