// Keeping a lane's queues as its channel says.
import { allSpellings } from "../../../base/text/names.ts";
import { deliveryPolicyOf } from "../../../channels/delivery_policy.ts";
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import type { InboxContext } from "../context.ts";
import { removeRow, waitingRows } from "./copy_rows.ts";
import { FIXED_REASONS } from "./copy_table.ts";
import { dropIdleQueues, isHandOver, openQueues } from "./lane_queues.ts";
import { type ConsumerQueue, isActive, queuesOf, UNNAMED } from "./queues.ts";

const selectLanes = sql("SELECT id FROM inbox_lanes WHERE channel = ?", ["text"], { id: "int" });
const markRemoved = sql(
  `UPDATE inbox_queues SET removed_after = CASE WHEN ?2 = 1 THEN 0
     ELSE (SELECT last_position FROM inbox_lanes WHERE id = lane) END
   WHERE id = ?1`,
  ["int", "int"],
);

/** Brings every lane of a channel in line with the channel's `consumers` and `ordered`, which have just changed. */
export function arrangeChannel(tx: Transaction, context: InboxContext, channel: string): void {
  for (const { id } of allSpellings([channel]).flatMap((name) => tx.all(selectLanes, name))) {
    arrangeLane(tx, context, id, channel);
  }
}

/** Adds and closes a lane's queues. It reads the channel in the transaction, since a cache may be behind. */
export function arrangeLane(tx: Transaction, context: InboxContext, lane: number, channel: string): void {
  const { consumers, ordered, needsCopies } = wantedQueues(tx, channel);
  const active = queuesOf(tx, lane).filter(isActive);
  if (!needsCopies && active.length === 0) return;
  openQueues(tx, lane, consumers, ordered, context.store.db.steady.now());
  for (const queue of active) {
    if (!consumers.includes(queue.consumer)) closeQueue(tx, context, queue, isHandOver(queue, consumers));
  }
  dropIdleQueues(tx, queuesOf(tx, lane));
  context.copies.wake(tx, { lane });
}

/** The queues that a channel's lanes are to have, if they have any. */
export function wantedQueues(
  reader: Reader,
  channel: string,
): { consumers: readonly string[]; ordered: boolean; needsCopies: boolean } {
  const { consumers, ordered } = deliveryPolicyOf(reader, channel);
  const isNamed = consumers.length > 0;
  return { consumers: isNamed ? consumers : [UNNAMED], ordered, needsCopies: isNamed || !ordered };
}

function closeQueue(tx: Transaction, { copies }: InboxContext, queue: ConsumerQueue, isHandedOver: boolean): void {
  tx.run(markRemoved, queue.id, Number(isHandedOver));
  for (const row of waitingRows(tx, queue.id)) {
    if (isHandedOver) removeRow(tx, row);
    else copies.deadLetter(tx, queue, row, { cause: "consumer_removed", reason: FIXED_REASONS.consumer_removed! });
  }
}
