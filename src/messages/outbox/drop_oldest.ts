// Making room by dropping the oldest messages of the channels that allow it, and auditing that in sum.
import { KIB } from "../../base/bytes/bytes.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { type LaneRange, rangeAfter, rangeOf } from "../table/keys.ts";
import { membersOf } from "../table/members.ts";
import { DEAD_LETTER, FIRST_KEY } from "../table/message_statements.ts";
import type { OutboxContext } from "./context.ts";

// Dropping a little more than is needed spares the next few messages the work.
const MIN_DROP_BYTES = 32 * KIB;
// The pause between two audit entries of a lane doubles for as long as it goes on dropping.
const AUDIT_PAUSE = { firstMs: 250, maxMs: 3_600_000 };

const selectFullest = sql(
  `SELECT l.id FROM channels JOIN outbox_lanes l ON channel = name
   WHERE drop_oldest = 1 AND name = coalesce(?, name) AND waiting + dead_letters > 0 ORDER BY bytes DESC`,
  ["text?"],
  { id: "int" },
);
const selectExpired = sql(
  `SELECT ${FIRST_KEY.outbox} AS first, sequence AS key FROM outbox INDEXED BY outbox_in_doubt
   WHERE lane = ? AND status = 4 AND cause = 'expired' ORDER BY sequence LIMIT 1`,
  ["int"],
  { first: "int", key: "int" },
);
const selectSharers = sql(
  "SELECT sequence AS key, lane FROM outbox WHERE spool = ? AND (status < 4 OR cause = 'expired')",
  ["text"],
  { key: "int", lane: "int" },
);
const countDropped = sql("UPDATE outbox_lanes SET dropped = dropped + ? WHERE id = ?", ["int", "int"]);
const noteDrops = sql(
  `INSERT INTO outbox_drops VALUES (?, ?, ?, ?, 0, 0) ON CONFLICT DO UPDATE SET
     count = outbox_drops.count + excluded.count, last_id = excluded.last_id,
     first_id = iif(outbox_drops.count = 0, excluded.first_id, outbox_drops.first_id)`,
  ["int", "int", "text", "text"],
);
const selectAuditDue = sql(
  `SELECT lane, peer, channel, count, first_id AS first, last_id AS last
   FROM outbox_drops CROSS JOIN outbox_lanes l ON l.id = lane
   WHERE count > 0 AND audited_tick + pause_ms <= ?`,
  ["int"],
  { lane: "int", peer: "text", channel: "text", count: "int", first: "text", last: "text" },
);
const markAudited = sql(
  `UPDATE outbox_drops SET count = 0, audited_tick = ?1, pause_ms = iif(?1 - audited_tick > 2 * ${AUDIT_PAUSE.maxMs},
     ${AUDIT_PAUSE.firstMs}, max(${AUDIT_PAUSE.firstMs}, min(${AUDIT_PAUSE.maxMs}, 2 * pause_ms)))
   WHERE lane = ?2`,
  ["int", "int"],
);

/**
 * Drops messages until `fits` holds: from the fullest lane first, and with `channel` only from that one. False if it
 * never does. The caller must then throw, so that the rollback brings them back.
 */
export function dropOldest(tx: Transaction, context: OutboxContext, fits: () => boolean, channel?: string): boolean {
  const hasRoom = tx.all(selectFullest, channel ?? null).some(({ id }) => dropFromLane(tx, context, id, fits, channel));
  if (hasRoom) auditDrops(tx, context);
  return hasRoom;
}

/** True if `auditDrops` has something to write. */
export function areDropsDue({ store: { db } }: OutboxContext): boolean {
  return db.reader.get(selectAuditDue, db.steady.now()) !== undefined;
}

/** Audits a lane's first drop at once, and then their sum, ever more rarely. */
export function auditDrops(tx: Transaction, { audit, store }: OutboxContext): void {
  const nowTick = store.db.steady.now();
  for (const { lane, channel, ...before } of tx.all(selectAuditDue, nowTick)) {
    audit.record(tx, { actor: "node", action: "outbox.drop_oldest", subject: channel, before });
    tx.run(markAudited, nowTick, lane);
  }
}

/** A payload that a group shares frees its room only when it is dropped for every member. */
function dropSharers(tx: Transaction, { table, inFlight }: OutboxContext, spool: string): void {
  for (const { key, lane } of tx.all(selectSharers, spool)) {
    const row = tx.get(table.statements.selectRow, key)!;
    if (row.status !== DEAD_LETTER && key <= inFlight.of(lane).through) continue;
    table.remove(tx, row);
    tx.run(countDropped, 1, lane);
    tx.run(noteDrops, lane, 1, row.message_id, row.message_id);
  }
}

function dropFromLane(
  tx: Transaction,
  context: OutboxContext,
  lane: number,
  fits: () => boolean,
  channel: string | undefined,
): boolean {
  const { table, inFlight } = context;
  const { through } = inFlight.of(lane);
  // Those that have expired are older than any that wait. What is in flight is left to its ACK.
  const oldestRange = (): LaneRange | undefined => {
    const expired = tx.get(selectExpired, lane);
    if (expired) return rangeOf({ ...expired, lane });
    const waiting = tx.get(table.statements.selectWaiting, lane, through);
    return waiting && rangeAfter({ ...waiting, lane }, through);
  };
  const stepBytes = channel === undefined ? MIN_DROP_BYTES : 0;
  const dropped = { count: 0, first: "", last: "" };
  let untestedBytes = 0;
  for (let range = oldestRange(); range; range = oldestRange()) {
    const [row] = table.splitRange(tx, range);
    if (!row) break;
    table.remove(tx, row);
    if (row.spool !== null) dropSharers(tx, context, row.spool);
    dropped.count += row.span;
    dropped.first ||= membersOf(row)[0]?.id ?? row.message_id;
    dropped.last = row.message_id;
    untestedBytes += row.bytes;
    if (untestedBytes < stepBytes) continue;
    if (fits()) break;
    untestedBytes = 0;
  }
  if (dropped.count === 0) return false;
  tx.run(countDropped, dropped.count, lane);
  tx.run(noteDrops, lane, dropped.count, dropped.first, dropped.last);
  return fits();
}
