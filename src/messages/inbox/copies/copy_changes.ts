// An operator's retry and purge of copies.
import type { Transaction } from "../../../store/sql.ts";
import { keysOf } from "../../table/keys.ts";
import type { InboxContext } from "../context.ts";
import type { ListedCopy } from "./copy_listing.ts";
import { insertCopies, removeRow, rowsHolding, splitOff } from "./copy_rows.ts";
import { type ConsumerQueue, isActive, queuesOf, UNNAMED } from "./queues.ts";

/** True if nobody could claim the queue's dead letters after a retry. */
export function isStranded(queue: ConsumerQueue): boolean {
  return !isActive(queue) && queue.consumer !== UNNAMED;
}

/** Retries or purges copies. A dead letter from before the channel had consumers is retried for all of them. */
export function changeCopies(
  tx: Transaction,
  { copies, store: { db } }: InboxContext,
  verb: "retry" | "purge",
  chosen: readonly ListedCopy[],
): void {
  for (const own of Map.groupBy(chosen, ({ queue }) => queue.id).values()) {
    const { queue } = own[0]!;
    const positions = own.map(({ key }) => key).sort((a, b) => a - b);
    for (const row of rowsHolding(tx, queue.id, positions).flatMap(({ row, held }) => splitOff(tx, row, held))) {
      if (verb === "purge") copies.remove(tx, queue, row, { kind: "purged" });
      else {
        const revived = copies.revive(tx, queue, row);
        if (isActive(queue)) continue;
        removeRow(tx, revived);
        giveToConsumers(tx, queue.lane, keysOf(row), db.steady.now());
      }
    }
  }
}

/** Gives each of a lane's consumers a copy of these messages, unless it has one. */
export function giveToConsumers(tx: Transaction, lane: number, positions: readonly number[], nowTick: number): void {
  for (const { id } of queuesOf(tx, lane).filter(isActive)) insertCopies(tx, id, positions, nowTick);
}
