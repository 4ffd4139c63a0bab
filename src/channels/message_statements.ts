import { type RowOf, sql } from "../store/sql.ts";

/** The numbers of OutboxRecordStatus. A new row is 1, pending. The inbox uses only that and dead letter. */
export const RETRYABLE = 3;
export const DEAD_LETTER = 4;

/** The SQL that the `outbox` and `inbox` tables have in common. `key` is the row's place in the table's order. */
class MessageStatements {
  readonly selectLane;
  readonly insertLane;
  readonly selectLanes;
  readonly adjustCounts;
  readonly selectRow;
  readonly selectWaiting;
  readonly selectByStatus;
  readonly selectBySpool;
  readonly selectNextExpiry;
  readonly setAside;
  readonly revive;
  readonly deleteRow;
  readonly selectSealed;

  constructor(readonly table: "outbox" | "inbox") {
    const key = { key: "int" } as const;
    this.selectLane = sql(`SELECT id FROM ${table}_lanes WHERE peer = ? AND channel = ?`, ["text", "text"], {
      id: "int",
    });
    this.insertLane = sql(`INSERT INTO ${table}_lanes (peer, channel) VALUES (?, ?)`, ["text", "text"]);
    this.selectLanes = sql(
      `SELECT id, peer, channel FROM ${table}_lanes WHERE peer = coalesce(?, peer) AND channel = coalesce(?, channel)`,
      ["text?", "text?"],
      { id: "int", peer: "text", channel: "text" },
    );
    // A message that leaves an inbox lane may free the next one for a consumer who is waiting.
    const wake = table === "inbox" ? ", changes = changes + 1" : "";
    this.adjustCounts = sql(
      `UPDATE ${table}_lanes SET waiting = waiting + ?, dead_letters = dead_letters + ?${wake} WHERE id = ?`,
      ["int", "int", "int"],
    );
    this.selectRow = sql(
      `SELECT m.rowid AS key, lane, peer, channel, message_id, sequence, status, created_at, size, spool, cause,
         sealed_reason
       FROM ${table} m JOIN ${table}_lanes l ON l.id = lane WHERE m.rowid = ?`,
      ["int"],
      {
        key: "int",
        lane: "int",
        peer: "text",
        channel: "text",
        message_id: "text",
        sequence: "int",
        status: "int",
        created_at: "int",
        size: "int",
        spool: "text?",
        cause: "text?",
        sealed_reason: "blob?",
      },
    );
    this.selectWaiting = sql(
      `SELECT rowid AS key FROM ${table} WHERE lane = ? AND status < 4 AND rowid > ? ORDER BY rowid LIMIT ?`,
      ["int", "int", "int"],
      key,
    );
    this.selectByStatus = sql(
      `SELECT rowid AS key FROM ${table} WHERE status > 1 AND status = ? AND lane = ? AND rowid > ? ORDER BY rowid LIMIT ?`,
      ["int", "int", "int", "int"],
      key,
    );
    this.selectBySpool = sql(`SELECT rowid AS key FROM ${table} WHERE spool = ?`, ["text"], key);
    this.selectNextExpiry = sql(
      `SELECT expires_tick FROM ${table} WHERE expires_tick IS NOT NULL AND status < 4 ORDER BY expires_tick LIMIT 1`,
      [],
      { expires_tick: "int?" },
    );
    this.setAside = sql(
      `UPDATE ${table} SET status = ?, cause = ?, sealed_reason = ? WHERE rowid = ?`,
      ["int", "text?", "blob", "int"],
    );
    this.revive = sql(
      `UPDATE ${table} SET status = 1, expires_tick = iif(cause = 'expired', NULL, expires_tick), cause = NULL,
         sealed_reason = NULL
       WHERE rowid = ?`,
      ["int"],
    );
    this.deleteRow = sql(`DELETE FROM ${table} WHERE rowid = ?`, ["int"]);
    this.selectSealed = sql(`SELECT sealed FROM ${table} WHERE rowid = ?`, ["int"], { sealed: "blob" });
  }
}

export type { MessageStatements };
export type MessageRow = RowOf<MessageStatements["selectRow"]>;

export const OUTBOX_STATEMENTS: MessageStatements = new MessageStatements("outbox");
export const INBOX_STATEMENTS: MessageStatements = new MessageStatements("inbox");
