import { type RowOf, sql } from "../../store/sql.ts";

/** The numbers of OutboxRecordStatus. A new row is 1, pending. The inbox uses only that and dead letter. */
export const RETRYABLE = 3;
export const DEAD_LETTER = 4;

/** The SQL that the `outbox` and `inbox` tables have in common. `key` is the place of a row's last message. */
class MessageStatements {
  readonly selectLane;
  readonly insertLane;
  readonly selectLanes;
  readonly adjustCounts;
  readonly selectRowFrom;
  readonly selectWaiting;
  readonly selectByStatus;
  readonly selectBySpool;
  readonly selectNextExpiry;
  readonly setAside;
  readonly revive;
  readonly deleteRow;
  readonly selectSealed;
  readonly insertPiece;
  readonly shrinkRow;

  constructor(readonly table: "outbox" | "inbox") {
    const extent = { key: "int", span: "int" } as const;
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
    this.selectRowFrom = sql(
      `SELECT m.rowid AS key, lane, peer, channel, message_id, sequence, status, created_at, size, spool, cause,
         sealed_reason, span, sizes
       FROM ${table} m JOIN ${table}_lanes l ON l.id = lane WHERE m.rowid >= ? ORDER BY m.rowid LIMIT 1`,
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
        span: "int",
        sizes: "blob?",
      },
    );
    this.selectWaiting = sql(
      `SELECT rowid AS key, span FROM ${table} WHERE lane = ? AND status < 4 AND rowid > ? ORDER BY rowid`,
      ["int", "int"],
      extent,
    );
    this.selectByStatus = sql(
      `SELECT rowid AS key, span FROM ${table} WHERE status > 1 AND status = ? AND lane = ? AND rowid > ? ORDER BY rowid`,
      ["int", "int", "int"],
      extent,
    );
    this.selectBySpool = sql(`SELECT rowid AS key FROM ${table} WHERE spool = ?`, ["text"], { key: "int" });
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
    const state = "lane, status, created_at, created_tick, expires_tick, cause" +
      (table === "outbox" ? ", attempts, sends, retry_tick" : "");
    // An outbox row's key is its sequence.
    const [key, keyValue] = table === "outbox" ? ["sequence", "?2"] : ["position, sequence", "?2, ?3"];
    this.insertPiece = sql(
      `INSERT INTO ${table} (${key}, message_id, span, size, sizes, sealed_reason, sealed, ${state})
       SELECT ${keyValue}, ?4, ?5, ?6, ?7, ?8, ?9, ${state} FROM ${table} WHERE rowid = ?1`,
      ["int", "int", "int", "text", "int", "int", "blob?", "blob?", "blob"],
    );
    this.shrinkRow = sql(
      `UPDATE ${table} SET span = ?, size = ?, sizes = ?, sealed = ? WHERE rowid = ?`,
      ["int", "int", "blob?", "blob", "int"],
    );
  }
}

export type { MessageStatements };
export type MessageRow = RowOf<MessageStatements["selectRowFrom"]>;

export const OUTBOX_STATEMENTS: MessageStatements = new MessageStatements("outbox");
export const INBOX_STATEMENTS: MessageStatements = new MessageStatements("inbox");
