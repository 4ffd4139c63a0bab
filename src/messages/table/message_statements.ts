import { type RowOf, sql } from "../../store/sql.ts";
import { MAX_SPREAD } from "./runs.ts";

/** The numbers of OutboxRecordStatus. A new row is 1, pending. The inbox uses only that and dead letter. */
export const RETRYABLE = 3;
export const DEAD_LETTER = 4;

/** What a row costs beside its sealed content, roughly, for the quota. */
export const ROW_OVERHEAD_BYTES = 200;
/** The room that a row takes, in SQL. A lane's `bytes` is the sum of this. */
export const ROW_BYTES = `(${ROW_OVERHEAD_BYTES} + length(sealed) + iif(spool IS NULL, 0, size))`;
/** The key of a row's first message, in SQL, for each table. */
export const FIRST_KEY = {
  outbox: "coalesce(first_sequence, sequence - span + 1)",
  inbox: "(position - span + 1)",
} as const;
/** The result columns of a `RowExtent`. */
export const EXTENT = { first: "int", key: "int", span: "int", members: "blob?" } as const;

/** The parameters for a `RowLabel`: sequence, message_id, span, size, sizes, members. */
export const LABEL_PARAMS = ["int", "text", "int", "int", "blob?", "blob?"] as const;

/** The result columns of a `MessageRow`. */
export const ROW = {
  ...EXTENT,
  lane: "int",
  peer: "text",
  channel: "text",
  message_id: "text",
  sequence: "int",
  previous: "int?",
  status: "int",
  created_at: "int",
  size: "int",
  sizes: "blob?",
  bytes: "int",
  spool: "text?",
  cause: "text?",
  sealed_reason: "blob?",
} as const;

/** The SQL that the `outbox` and `inbox` tables have in common. */
class MessageStatements {
  /** What to select for a `MessageRow`, from the table and its lanes. */
  readonly rowColumns: string;
  readonly selectLane;
  readonly insertLane;
  readonly selectLanes;
  readonly adjustCounts;
  readonly selectRow;
  readonly selectRowsAround;
  readonly selectLaneRowFrom;
  readonly selectWaiting;
  readonly selectByStatus;
  readonly selectBySpool;
  readonly selectNextExpiry;
  readonly selectPeerBytes;
  readonly selectChannelBytes;
  readonly setAside;
  readonly revive;
  readonly deleteRow;
  readonly selectSealed;
  readonly insertPiece;
  readonly shrinkRow;

  constructor(readonly table: "outbox" | "inbox") {
    const lanes = `${table}_lanes`;
    const isOutbox = table === "outbox";
    const key = isOutbox ? "sequence" : "position";
    this.selectLane = sql(`SELECT id, bytes FROM ${lanes} WHERE peer = ? AND channel = ?`, ["text", "text"], {
      id: "int",
      bytes: "int",
    });
    this.insertLane = sql(`INSERT INTO ${lanes} (peer, channel) VALUES (?, ?)`, ["text", "text"]);
    this.selectLanes = sql(
      `SELECT id, peer, channel FROM ${lanes} WHERE peer = coalesce(?, peer) AND channel = coalesce(?, channel)`,
      ["text?", "text?"],
      { id: "int", peer: "text", channel: "text" },
    );
    // An empty lane takes no room, whatever damage has done to the sum.
    this.adjustCounts = sql(
      `UPDATE ${lanes} SET waiting = waiting + ?1, dead_letters = dead_letters + ?2,
         bytes = iif(waiting + ?1 + dead_letters + ?2 > 0, max(0, bytes + ?3), 0)${
        isOutbox ? "" : ", changes = changes + 1"
      }
       WHERE id = ?4`,
      ["int", "int", "int", "int"],
    );
    const sumBytes = `SELECT coalesce(sum(bytes), 0) AS bytes FROM ${lanes} WHERE`;
    this.selectPeerBytes = sql(`${sumBytes} peer = ?`, ["text"], { bytes: "int" });
    this.selectChannelBytes = sql(`${sumBytes} channel = ?`, ["text"], { bytes: "int" });

    const extent = `${FIRST_KEY[table]} AS first, ${key} AS key, span, members`;
    this.rowColumns = `${extent}, lane, peer, channel, message_id, sequence, ${isOutbox ? "" : "NULL AS"} previous,
      status, created_at, size, sizes, ${ROW_BYTES} AS bytes, spool, cause, sealed_reason`;
    const rows = `SELECT ${this.rowColumns} FROM ${table} CROSS JOIN ${lanes} l ON l.id = lane WHERE ${key}`;
    this.selectRow = sql(`${rows} = ?`, ["int"], ROW);
    // In the inbox no row overlaps another, so only the next one can hold a key.
    this.selectRowsAround = sql(
      isOutbox
        ? `${rows} BETWEEN ?1 AND ?1 + ${MAX_SPREAD} AND ${FIRST_KEY.outbox} <= ?1 ORDER BY ${key}`
        : `${rows} >= ? ORDER BY ${key} LIMIT 1`,
      ["int"],
      ROW,
    );
    const nextOfLane = (status: string): string =>
      `SELECT min(${key}) AS next FROM ${table} WHERE ${status} AND lane = ?1 AND ${key} >= ?2`;
    this.selectLaneRowFrom = sql(
      `${rows} = (SELECT min(next) FROM (${nextOfLane("status < 4")} UNION ALL ${
        nextOfLane("status > 1 AND status = 4")
      }))`,
      ["int", "int"],
      ROW,
    );
    this.selectWaiting = sql(
      `SELECT ${extent} FROM ${table} WHERE lane = ? AND status < 4 AND ${key} > ? ORDER BY ${key}`,
      ["int", "int"],
      EXTENT,
    );
    this.selectByStatus = sql(
      `SELECT ${extent} FROM ${table} WHERE status > 1 AND status = ? AND lane = ? AND ${key} > ? ORDER BY ${key}`,
      ["int", "int", "int"],
      EXTENT,
    );
    this.selectBySpool = sql(`SELECT ${key} AS key, lane FROM ${table} WHERE spool = ?`, ["text"], {
      key: "int",
      lane: "int",
    });
    this.selectNextExpiry = sql(
      `SELECT expires_tick FROM ${table} WHERE expires_tick IS NOT NULL AND status < 4 ORDER BY expires_tick LIMIT 1`,
      [],
      { expires_tick: "int?" },
    );
    this.setAside = sql(
      `UPDATE ${table} SET status = ?, cause = ?, sealed_reason = ? WHERE ${key} = ?`,
      ["int", "text?", "blob", "int"],
    );
    this.revive = sql(
      `UPDATE ${table} SET status = 1, expires_tick = iif(cause = 'expired', NULL, expires_tick), cause = NULL,
         sealed_reason = NULL
       WHERE ${key} = ?`,
      ["int"],
    );
    this.deleteRow = sql(`DELETE FROM ${table} WHERE ${key} = ?`, ["int"]);
    this.selectSealed = sql(`SELECT sealed FROM ${table} WHERE ${key} = ?`, ["int"], { sealed: "blob" });

    // Both take: the run's key; the piece's key, first key, previous sequence and delay; its label; its two seals.
    const piece = ["int", "int", "int", "int?", "int", ...LABEL_PARAMS, "blob?", "blob"] as const;
    const place = isOutbox ? ["first_sequence, previous", "?3, ?4"] : ["position", "?2"];
    const columns = `${place[0]}, created_at, created_tick, sequence, message_id, span, size, sizes, members,
      sealed_reason, sealed`;
    const values = `${place[1]}, created_at + ?5, created_tick + ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13`;
    const state = `lane, status, expires_tick, cause${isOutbox ? ", attempts, sends, retry_tick, updated_at" : ""}`;
    this.insertPiece = sql(
      `INSERT INTO ${table} (${columns}, ${state}) SELECT ${values}, ${state} FROM ${table} WHERE ${key} = ?1`,
      piece,
    );
    this.shrinkRow = sql(`UPDATE ${table} SET (${columns}) = (${values}) WHERE ${key} = ?1`, piece);
  }
}

export type { MessageStatements };
/** A row of either table, without its sealed content. */
export type MessageRow = RowOf<MessageStatements["selectRow"]>;
export const OUTBOX_STATEMENTS: MessageStatements = new MessageStatements("outbox");
export const INBOX_STATEMENTS: MessageStatements = new MessageStatements("inbox");
