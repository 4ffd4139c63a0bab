import { KIB } from "../../base/bytes/bytes.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_table.ts";
import { memberOf, rangeAfter, type RowExtent } from "../table/runs.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { OutboxContext } from "./context.ts";

// Dropping a little more than is needed keeps the audit log from growing by an entry a message.
const MIN_DROP_BYTES = 32 * KIB;

const selectFullest = sql(
  `SELECT l.id, peer, channel FROM channels JOIN outbox_lanes l ON channel = name
   WHERE drop_oldest AND waiting > 0 ORDER BY waiting DESC`,
  [],
  { id: "int", peer: "text", channel: "text" },
);
const countDropped = sql("UPDATE outbox_lanes SET dropped = dropped + ? WHERE id = ?", ["int", "int"]);

/**
 * Drops the oldest waiting messages of the channels that allow it until `fits` holds. If it never does this throws
 * `store_full`, and the rollback brings them back.
 */
export function makeRoom(tx: Transaction, context: OutboxContext, fits: () => boolean): void {
  if (fits()) return;
  const { table, flights, audit, store } = context;
  for (const lane of tx.all(selectFullest)) {
    const { through } = flights.of(lane.id);
    const oldest = (): RowExtent | undefined => tx.get(table.statements.selectWaiting, lane.id, through);
    const dropped = { count: 0, first: "", last: "" };
    let enough = false;
    for (let next = oldest(), bytes = 0; next && !enough; next = oldest()) {
      const row = table.splitRange(tx, rangeAfter(next, through))[0]!;
      table.remove(tx, row);
      dropped.count += row.span;
      dropped.first ||= memberOf(row, 0).id;
      dropped.last = row.message_id;
      bytes += row.size + ROW_OVERHEAD_BYTES;
      if (bytes >= MIN_DROP_BYTES) [enough, bytes] = [fits(), 0];
    }
    if (dropped.count === 0) continue;
    tx.run(countDropped, dropped.count, lane.id);
    audit.record(tx, {
      actor: "node",
      action: "outbox.drop_oldest",
      subject: lane.channel,
      before: { peer: lane.peer, ...dropped },
    });
    if (enough || fits()) return;
  }
  throw store.db.space.fullError();
}
