import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import { lastHolderOf, releaseFile } from "../table/shared_files.ts";
import { makeRoom } from "./admission.ts";
import { OutboxAppender } from "./append.ts";
import type { OutboxContext } from "./context.ts";
import type { NewMessage, SendReceipt } from "./outbox.ts";
import { stageInline } from "./staging.ts";

const selectFile = sql("SELECT name FROM spool_files WHERE name = ?", ["text"], { name: "text" });
const selectDeadLetters = sql(
  "SELECT dead_letters FROM outbox_lanes WHERE peer = ? AND channel = ?",
  ["text", "text"],
  {
    dead_letters: "int",
  },
);

/** Messages whose payload is a file that a rollout or the history keeps in the spool. However many there are, it is stored once. */
export class KeptFiles {
  constructor(private readonly context: OutboxContext) {}

  /** Queues a message with the rest of a transaction. It needs no room but that of its row. */
  send(tx: Transaction, message: Omit<NewMessage, "payload">, spoolName: string): SendReceipt {
    const { table, store: { spool } } = this.context;
    const digest = spool.open(tx, spoolName);
    const earlier = lastHolderOf(tx, spoolName);
    if (earlier) table.adjustCounts(tx, earlier.lane, 0, 0, -digest.size);
    const appender = new OutboxAppender(tx, this.context);
    const spooled = { draft: { name: spoolName, attach: (): void => {} }, digest };
    const receipt = appender.add({
      ...stageInline({ ...message, payload: NO_BYTES }, NO_BYTES),
      size: digest.size,
      spooled,
    });
    appender.finish();
    return receipt;
  }

  /** Like `send`, and it throws if the store or the channel is then too full for a local program. */
  sendIfRoom(tx: Transaction, message: Omit<NewMessage, "payload">, spoolName: string): SendReceipt {
    const receipt = this.send(tx, message, spoolName);
    // Last, since the history may give up the file's other holder for the room.
    const { peer, channel } = message;
    makeRoom(tx, this.context, [{ peer, channel, count: 0, bytes: 0 }], { newBytes: ROW_OVERHEAD_BYTES });
    return receipt;
  }

  /** False once the file has been lost, as by damage to the disk. */
  has(reader: Reader, spoolName: string): boolean {
    return reader.get(selectFile, spoolName) !== undefined && this.context.store.spool.isPresent(spoolName);
  }

  /** Whether a message of this lane has become a dead letter. */
  hasDeadLetter(reader: Reader, peer: string, channel: string): boolean {
    return (reader.get(selectDeadLetters, peer, channel)?.dead_letters ?? 0) > 0;
  }

  /** Removes all that a lane holds. */
  withdraw(tx: Transaction, peer: string, channel: string): void {
    const { table } = this.context;
    const lane = tx.get(table.statements.selectLane, peer, channel)?.id;
    if (lane === undefined) return;
    for (const { key } of table.splitRange(tx, { lane, first: 0, last: Number.MAX_SAFE_INTEGER })) {
      table.remove(tx, tx.get(table.statements.selectRow, key)!);
    }
  }

  /** Removes a file that its rollout has let go of, or leaves that to the last message that has it. */
  release(tx: Transaction, spoolName: string): void {
    if (!lastHolderOf(tx, spoolName)) releaseFile(tx, this.context.store.spool, spoolName);
  }
}
