// All that the simulation knows of a store's tables. Everything else goes through the domain's interfaces.
import { IS_OWN_CHANNEL } from "../../src/base/message/own_channels.ts";
import type { Box } from "../../src/health/problem.ts";
import { ROW_BYTES } from "../../src/messages/table/message_statements.ts";
import type { LaneName } from "../../src/messages/table/room.ts";
import { Connection } from "../../src/store/connection.ts";
import type { Dice } from "./dice.ts";

/** What one lane's rows hold, and how much room the lane believes they take. */
export interface LaneRows extends LaneName {
  readonly rows: number;
  readonly payloadBytes: number;
  readonly rowBytes: number;
  readonly countedBytes: number;
}

/** Flips a bit in the sealed content of one waiting row. Returns its lane, or undefined if nothing waits. */
export function damageRow(database: string, box: Box, dice: Dice): LaneName | undefined {
  const rows = select<LaneName & { key: number; sealed: Uint8Array }>(
    database,
    `SELECT m.rowid AS key, peer, channel, sealed FROM ${box} m JOIN ${box}_lanes l ON l.id = lane
     WHERE status < 4 ORDER BY 1`,
  );
  if (rows.length === 0) return undefined;
  const { key, peer, channel, sealed } = dice.pick(rows);
  sealed[Math.floor(dice.random() * sealed.length)]! ^= 1;
  const db = Connection.openHandle(database, false);
  try {
    db.prepare(`UPDATE ${box} SET sealed = ? WHERE rowid = ?`).run(sealed, key);
  } finally {
    db.close();
  }
  return { peer, channel };
}

/** How many rows each table has, whatever tables there are. */
export function countRows(database: string): Map<string, number> {
  const tables = select<{ name: string }>(database, "SELECT name FROM sqlite_schema WHERE type = 'table'");
  const counts = tables.map(({ name }) => `(SELECT count(*) FROM "${name}") AS "${name}"`);
  return new Map(Object.entries(select<Record<string, number>>(database, `SELECT ${counts.join()}`)[0]!));
}

/** Adds up the rows of each lane of a box. */
export function laneRows(database: string, box: Box): LaneRows[] {
  // A file that a group's members share counts once, for the last row that names it.
  const shared = box === "inbox"
    ? "0"
    : "iif(EXISTS (SELECT 1 FROM outbox o WHERE o.spool = m.spool AND o.sequence > m.sequence), size, 0)";
  return select(
    database,
    `SELECT peer, channel, count(lane) AS rows, total(size - ${shared}) AS payloadBytes,
       total(${ROW_BYTES} - ${shared}) AS rowBytes, l.bytes AS countedBytes
     FROM ${box}_lanes l LEFT JOIN ${box} m ON lane = l.id GROUP BY l.id`,
  );
}

/** Whether the node still has something to say to a peer on an own channel. */
export function hasOwnWaiting(database: string): boolean {
  return select(database, `SELECT 1 FROM outbox_lanes WHERE waiting > 0 AND ${IS_OWN_CHANNEL}`).length > 0;
}

/** Each file of the spool, and how many rows name it: in the outbox, and elsewhere. */
export function spoolFiles(database: string): { file: string; outgoing: number; others: number }[] {
  const rowsIn = (table: string): string => `(SELECT count(*) FROM ${table} WHERE spool = name)`;
  return select(
    database,
    `SELECT name AS file, ${rowsIn("outbox")} AS outgoing,
       ${rowsIn("inbox")} + ${rowsIn("inbox_transfers")} + ${rowsIn("history")} AS others
     FROM spool_files WHERE owned = 1`,
  );
}

function select<T>(database: string, query: string): T[] {
  const db = Connection.openHandle(database, true);
  try {
    return db.prepare(query).all() as T[];
  } finally {
    db.close();
  }
}
