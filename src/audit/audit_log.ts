import { isoTime } from "../base/text/units.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";
import { AuditChain, type AuditRow, type AuditVerdict, selectOlder } from "./audit_chain.ts";

/** Who did what. It is stored in the clear: never a secret, a hash of one, or a message's content. */
export interface AuditEvent {
  /** `cli:USER`, `peer:NAME`, `user:NAME` or `node`. */
  readonly actor: string;
  /** Such as `peer.add`. */
  readonly action: string;
  readonly subject: string;
  readonly before?: unknown;
  readonly after?: unknown;
}

/** An event as the log holds it. */
export interface AuditEntry extends AuditEvent {
  readonly id: number;
  readonly time: string;
}

/** The record of administrative actions. Nothing changes an entry, and only retention removes one. */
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

/** The audit log of one store. */
export class SqliteAuditLog implements AuditLog, AuditRecorder {
  readonly #db: Database;
  readonly #chain: AuditChain;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#chain = new AuditChain(keys);
  }

  record(tx: Transaction, event: AuditEvent): void {
    this.#chain.extend(tx, {
      recorded_at: this.#db.clock.wallMs(),
      recorded_tick: this.#db.steady.now(),
      actor: storable(event.actor),
      action: event.action,
      subject: storable(event.subject),
      before: JSON.stringify(event.before ?? null),
      after: JSON.stringify(event.after ?? null),
    });
  }

  /** Starts a broken chain anew, with an entry that says so. Older entries stay, and nothing vouches for them. */
  restartChain(tx: Transaction, actor: string, problem: string): void {
    this.#chain.startAt(tx, this.#chain.end(tx));
    this.record(tx, { actor, action: "audit.restart", subject: "audit log", before: problem });
  }

  append(event: AuditEvent): Promise<void> {
    return this.#db.write((tx) => this.record(tx, event));
  }

  list({ limit, beforeId }: { limit: number; beforeId?: number }): Promise<AuditEntry[]> {
    return Promise.try(() => this.#db.reader.all(selectOlder, beforeId ?? Number.MAX_SAFE_INTEGER, limit).map(toEntry));
  }

  verify(): Promise<AuditVerdict> {
    return this.#chain.verify(this.#db);
  }
}

// The driver would cut a text at a NUL and repair a lone surrogate, and the hash would no longer match.
function storable(text: string): string {
  return text.toWellFormed().replaceAll("\0", "\ufffd");
}

function toEntry({ id, recorded_at, actor, action, subject, before, after }: AuditRow): AuditEntry {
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
