import type { AuditRecorder } from "../audit/audit_log.ts";
import type { Heading } from "../base/content.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { Database } from "../store/database.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import type { Cause, Filter, LaneSummary, Mailbox, MessagePage, MessageSummary, Selection } from "./mailbox.ts";
import { DEAD_LETTER, type MessageRow } from "./message_statements.ts";
import { isDamage, type MessageTable } from "./message_table.ts";

const ROWS_PER_COMMIT = 500;

export interface LaneKey {
  readonly id: number;
  readonly peer: string;
  readonly channel: string;
}

/** Listing, replaying and purging, written once for both boxes. */
export abstract class SqliteMailbox<Status extends string, Lane extends LaneSummary<Status>>
  implements Mailbox<Status, Lane> {
  constructor(
    protected readonly db: Database,
    protected readonly table: MessageTable,
    protected readonly audit: AuditRecorder,
  ) {}

  abstract lanes(): Promise<Lane[]>;
  /** The keys of a lane's messages that have not become dead letters, in order; with a status, only those. */
  protected abstract waitingKeys(
    reader: Reader,
    lane: LaneKey,
    after: number,
    limit: number,
    status?: Status,
  ): number[];
  protected abstract rowsWithId(reader: Reader, id: string): MessageRow[];
  protected abstract stateOf(reader: Reader, row: MessageRow): { status: Status; attempts: number };
  /** Clears what the box itself remembers of a revived message's past tries. */
  protected abstract restart(tx: Transaction, row: MessageRow): void;

  list(filter: Filter<Status>, limit: number, cursor?: string): Promise<MessagePage<Status>> {
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const rows = this.#rows(reader, filter, Number(cursor) || 0, limit);
        const messages = rows.map((row) => this.#summary(reader, row));
        return { messages, next: rows.length === limit ? String(rows.at(-1)?.key) : undefined };
      })
    );
  }

  find(id: string, peer?: string): Promise<MessageSummary<Status> | undefined> {
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const row = this.#only(reader, id, peer);
        return row && this.#summary(reader, row);
      })
    );
  }

  reveal(id: string, actor: string, peer?: string): Promise<AsyncIterable<Uint8Array>> {
    return this.db.write((tx) => {
      const row = this.#only(tx, id, peer) ?? this.#notHeld(id);
      this.audit.record(tx, { actor, action: `${this.table.statements.table}.reveal`, subject: id });
      return this.table.payload(tx, row);
    });
  }

  retry(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("retry", selection, actor, (tx, row) => {
      this.table.revive(tx, row);
      this.restart(tx, row);
    });
  }

  purge(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("purge", selection, actor, (tx, row) => this.table.remove(tx, row));
  }

  /** A page a commit, each with its audit entry, so that a million messages stall nothing. */
  async #change(
    verb: string,
    { ids, ...filter }: Selection<Status>,
    actor: string,
    change: (tx: Transaction, row: MessageRow) => void,
  ): Promise<number> {
    const status = filter.status ?? "dead_letter" as Status;
    for (let total = 0, after = 0;;) {
      const rows = await this.db.write((tx) => {
        const rows = ids
          ? [...new Set(ids)].map((id) => this.#only(tx, id, filter.peer) ?? this.#notHeld(id))
            .filter((row) => !filter.status || this.stateOf(tx, row).status === filter.status)
          : this.#rows(tx, { ...filter, status }, after, ROWS_PER_COMMIT);
        for (const row of rows) change(tx, row);
        if (rows.length === 0) return rows;
        const subject = ids?.length === 1 ? ids[0]! : `${rows.length} messages`;
        const before = ids ? { ids } : { ...filter, status, first: rows[0]!.message_id, last: rows.at(-1)!.message_id };
        this.audit.record(tx, { actor, action: `${this.table.statements.table}.${verb}`, subject, before });
        return rows;
      });
      total += rows.length;
      if (ids || rows.length < ROWS_PER_COMMIT) return total;
      after = rows.at(-1)!.key;
    }
  }

  // The indexes are by lane, so a page is the first keys of every lane, merged.
  #rows(reader: Reader, { status, peer, channel }: Filter<Status>, after: number, limit: number): MessageRow[] {
    const { selectLanes, selectByStatus } = this.table.statements;
    const keys = reader.all(selectLanes, peer ?? null, channel ?? null).flatMap((lane) => [
      ...status === "dead_letter" ? [] : this.waitingKeys(reader, lane, after, limit, status),
      ...status && status !== "dead_letter"
        ? []
        : reader.all(selectByStatus, DEAD_LETTER, lane.id, after, limit).map(({ key }) => key),
    ]);
    return keys.sort((a, b) => a - b).slice(0, limit).map((key) => this.table.row(reader, key)!);
  }

  #only(reader: Reader, id: string, peer: string | undefined): MessageRow | undefined {
    const rows = this.rowsWithId(reader, id).filter((row) => row.message_id === id && row.peer === (peer ?? row.peer));
    if (rows.length <= 1) return rows[0];
    const peers = rows.map((row) => row.peer).join(", ");
    throw new StowlineError("conflict", `Several peers sent a message ${quote(id)}: ${peers}. Name the one you mean.`);
  }

  #notHeld(id: string): never {
    const box = this.table.statements.table;
    throw new StoreError("not_found", `The ${box} holds no message ${quote(id)}. See \`stowline ${box} list\`.`);
  }

  #summary(reader: Reader, row: MessageRow): MessageSummary<Status> {
    const { message_id: id, sequence, peer, channel, size, created_at: createdAt } = row;
    const fate = { ...this.stateOf(reader, row), cause: row.cause as Cause | null, reason: this.table.reason(row) };
    return { id, sequence, peer, channel, size, createdAt, ...fate, heading: this.#heading(reader, row) };
  }

  #heading(reader: Reader, row: MessageRow): Heading | undefined {
    try {
      const { payload: _, ...heading } = this.table.content(reader, row);
      return heading;
    } catch (error) {
      if (isDamage(error)) return undefined;
      throw error;
    }
  }
}
