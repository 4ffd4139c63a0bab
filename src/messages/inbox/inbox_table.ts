import type { Log } from "../../base/log.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import { keysOf, type LaneRange } from "../table/keys.ts";
import { INBOX_STATEMENTS, type MessageRow } from "../table/message_statements.ts";
import { MessageTable } from "../table/message_table.ts";
import type { InboxArrival, InboxChange, InboxEvent, InboxObserver } from "./events.ts";

const deleteRows = sql("DELETE FROM inbox WHERE position IN (SELECT CAST(value AS INTEGER) FROM json_each(?))", [
  "text",
]);

/** The inbox's rows, and those who want to hear what happens to them. */
export class InboxTable extends MessageTable {
  readonly observers: InboxObserver[] = [];
  /** While it is set, changes to a lane's counters are added up here. */
  #unwritten: Map<number, { waiting: number; deadLetters: number; bytes: number }> | undefined;
  /** And the rows to delete are listed here. */
  #undeleted: number[] | undefined;

  constructor(store: Store, log: Log) {
    super(INBOX_STATEMENTS, store, log);
  }

  /** `sink` names the sink that refused the messages. */
  override deadLetter(
    tx: Transaction,
    range: LaneRange,
    cause: DeadLetterCause,
    reason: string,
    sink?: string,
  ): MessageRow[] {
    const rows = super.deadLetter(tx, range, cause, reason);
    for (const row of rows) this.tellOfRow(tx, row, { kind: "dead_letter", cause, reason, sink });
    return rows;
  }

  /** A row that is not consumed is purged. */
  override remove(tx: Transaction, row: MessageRow, change: InboxChange = { kind: "purged" }): void {
    this.tellOfRow(tx, row, change);
    super.remove(tx, row);
  }

  /** Like `remove` for each row, but with one delete, and one change to each lane's counters. */
  removeAll(tx: Transaction, rows: readonly MessageRow[], change: InboxChange): void {
    const sums = this.#unwritten = new Map();
    const keys: number[] = this.#undeleted = [];
    try {
      for (const row of rows) this.remove(tx, row, change);
    } finally {
      this.#unwritten = this.#undeleted = undefined;
    }
    if (keys.length > 0) tx.queue(deleteRows, JSON.stringify(keys));
    for (const [lane, { waiting, deadLetters, bytes }] of sums) {
      this.adjustCounts(tx, lane, waiting, deadLetters, bytes);
    }
  }

  override adjustCounts(tx: Transaction, lane: number, waiting: number, deadLetters: number, bytes: number): void {
    if (!this.#unwritten) return super.adjustCounts(tx, lane, waiting, deadLetters, bytes);
    const sum = this.#unwritten.get(lane) ?? { waiting: 0, deadLetters: 0, bytes: 0 };
    this.#unwritten.set(lane, {
      waiting: sum.waiting + waiting,
      deadLetters: sum.deadLetters + deadLetters,
      bytes: sum.bytes + bytes,
    });
  }

  /** Removes messages whose last copy has gone. The observers have heard of that. */
  release(tx: Transaction, keys: readonly number[]): void {
    for (const row of this.splitHeld(tx, this.messages(tx, keys))) super.remove(tx, row);
  }

  /** Tells the observers of a change to all of a row's messages. */
  tellOfRow(tx: Transaction, row: MessageRow, change: InboxChange): void {
    if (this.observers.length === 0) return;
    const lane = { id: row.lane, peer: row.peer, channel: row.channel };
    const isLast = change.kind === "consumed" || change.kind === "purged";
    this.tell(tx, { change, lane, isLast, row }, () => keysOf(row));
  }

  /** Tells the observers of a change to the messages with these keys. */
  tell(tx: Transaction, facts: Omit<InboxEvent, "messages" | "encodedContent">, keys: () => readonly number[]): void {
    let messages: ReturnType<InboxEvent["messages"]> | undefined;
    const event: InboxEvent = {
      ...facts,
      messages: () => messages ??= this.messages(tx, keys()),
      encodedContent: (message) => this.encodedContent(tx, message),
    };
    for (const observer of this.observers) observer.changed?.(tx, event);
  }

  tellOfArrival(tx: Transaction, arrival: InboxArrival): void {
    for (const observer of this.observers) observer.arrived?.(tx, arrival);
  }

  protected override deleteRow(tx: Transaction, row: MessageRow): void {
    // A spool file goes only if no row names it any more.
    if (this.#undeleted && row.spool === null) this.#undeleted.push(row.key);
    else super.deleteRow(tx, row);
  }
}
