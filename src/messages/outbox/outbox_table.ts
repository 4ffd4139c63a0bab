import type { Log } from "../../base/log.ts";
import type { Store } from "../../store/open.ts";
import type { Transaction } from "../../store/sql.ts";
import type { HistoryRecorder } from "../history/recorder.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import type { LaneRange } from "../table/keys.ts";
import { type MessageRow, OUTBOX_STATEMENTS } from "../table/message_statements.ts";
import { MessageTable } from "../table/message_table.ts";

/** The outbox's rows. It adds to their trails the dead letters that no answer of a receiver caused. */
export class OutboxTable extends MessageTable {
  constructor(store: Store, private readonly history: HistoryRecorder, log: Log) {
    super(OUTBOX_STATEMENTS, store, log);
  }

  override deadLetter(tx: Transaction, range: LaneRange, cause: DeadLetterCause, reason: string): MessageRow[] {
    const rows = super.deadLetter(tx, range, cause, reason);
    const isUnanswered = cause === "expired" || cause === "peer_removed";
    if (isUnanswered && rows[0] && this.history.keeps(rows[0].channel)) {
      this.history.record(tx, "outbox", rows.map((row) => ({ row })), { kind: "dead_letter", detail: reason });
    }
    return rows;
  }
}
