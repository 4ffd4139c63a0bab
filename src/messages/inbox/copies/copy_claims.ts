// Claims in lanes with copies.
import { sql, type Transaction } from "../../../store/sql.ts";
import { spanOf } from "../../table/runs.ts";
import type { InboxContext } from "../context.ts";
import { type LaneOffer, LEASE_RAN_OUT } from "../open_claim.ts";
import { chargeCopies } from "./copy_failures.ts";
import { COPY_ROW, RETURNED, SELECT_COPIES, updateRow } from "./copy_rows.ts";
import { CopyTaker, freeTickOf, nextRow } from "./copy_taker.ts";
import { type ConsumerQueue, QUEUE, queueWithId, SELECT_QUEUES } from "./queues.ts";

const selectQueues = sql(
  `${SELECT_QUEUES} WHERE consumer = ?1 AND q.waiting > 0
     AND (?2 IS NULL OR channel IN (SELECT value FROM json_each(?2)))`,
  ["text", "text?"],
  QUEUE,
);
const selectOverdue = sql(
  `${SELECT_COPIES} WHERE queue = ? AND status = 2 AND until_tick <= ?`,
  ["int", "int"],
  COPY_ROW,
);

/**
 * What these channels offer to one consumer, the oldest first, once each lease that has run out has been counted as a
 * failure. `channels` is a JSON list.
 */
export function copyOffers(
  tx: Transaction,
  context: InboxContext,
  consumer: string,
  channels: string | null,
  nowTick: number,
): LaneOffer[] {
  const queues = tx.all(selectQueues, consumer, channels);
  const charged = chargeOverdue(tx, context, queues, nowTick);
  return queues.flatMap((stale): LaneOffer | [] => {
    const queue = charged.has(stale.id) ? queueWithId(tx, stale.id)! : stale;
    const head = nextRow(tx, queue, 0);
    if (!head) return [];
    return {
      head: head.first,
      freeTick: freeTickOf(head),
      attempts: head.attempts,
      waiting: queue.waiting,
      suspects: queue.suspects,
      take: (share, claim) => new CopyTaker(tx, context, queue, claim).take(share),
    };
  }).sort((a, b) => a.head - b.head);
}

/** Returns the queues in which a lease had run out. Its receipts stay good. */
function chargeOverdue(
  tx: Transaction,
  context: InboxContext,
  queues: readonly ConsumerQueue[],
  nowTick: number,
): Set<number> {
  const overdue = queues.flatMap(({ id }) => tx.all(selectOverdue, id, nowTick)).sort((a, b) => a.key - b.key);
  for (const ofClaim of Map.groupBy(overdue, ({ token }) => token).values()) {
    const byQueue = Map.groupBy(ofClaim, ({ queue }) => queue);
    for (const [id, rows] of byQueue) {
      const returned = rows.map((row) => updateRow(tx, row, { status: RETURNED }));
      const failure = { count: spanOf(rows), isOnlyLane: byQueue.size === 1, reason: LEASE_RAN_OUT };
      chargeCopies(tx, context, queues.find((queue) => queue.id === id)!, returned, failure);
    }
  }
  return new Set(overdue.map(({ queue }) => queue));
}
