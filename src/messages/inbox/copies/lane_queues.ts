// Giving a lane its queues, and its queues their copies.
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import { keysIn } from "../../table/keys.ts";
import { DEAD_LETTER, INBOX_STATEMENTS } from "../../table/message_statements.ts";
import { MAX_SPAN } from "../../table/runs.ts";
import { appendCopies, insertCopies, rowsHolding } from "./copy_rows.ts";
import { type ConsumerQueue, isActive, queuesOf, UNNAMED } from "./queues.ts";
import { noteSoleCopies, withoutSoleCopies } from "./sole_copies.ts";

const upsertQueue = sql(
  `INSERT INTO inbox_queues (lane, consumer, ordered) VALUES (?, ?, ?)
   ON CONFLICT (lane, consumer) DO UPDATE SET ordered = excluded.ordered, removed_after = NULL, suspects = 0`,
  ["int", "text", "int"],
);
const deleteQueue = sql("DELETE FROM inbox_queues WHERE id = ?", ["int"]);
const setCopied = sql("UPDATE inbox_lanes SET copied = ?, suspects = 0 WHERE id = ?", ["int", "int"]);
const deleteClaims = sql(
  "DELETE FROM inbox_claims WHERE position IN (SELECT position FROM inbox WHERE lane = ? AND status < 4)",
  ["int"],
);

/**
 * Gives the lane a queue for each of these consumers. One that is new gets every message that waits for another. If it
 * was there before, it does not get again those that it had then, unless it takes over from all the others.
 */
export function openQueues(
  tx: Transaction,
  lane: number,
  consumers: readonly string[],
  ordered: boolean,
  nowTick: number,
): void {
  const before = queuesOf(tx, lane);
  const sources = before.filter(isActive);
  for (const consumer of consumers) tx.run(upsertQueue, lane, consumer, Number(ordered));
  tx.run(setCopied, 1, lane);
  if (sources.length === 0) tx.run(deleteClaims, lane);

  const added = queuesOf(tx, lane).filter((queue) => isActive(queue) && !sources.some(({ id }) => id === queue.id));
  if (added.length === 0) return;
  const takesOver = sources.some((source) => isHandOver(source, consumers));
  const startOf = (queue: ConsumerQueue): number =>
    takesOver ? 0 : before.find(({ id }) => id === queue.id)?.removed_after ?? 0;
  for (const page of positionPages(tx, lane)) {
    const offered = takesOver ? page : withoutSoleCopies(tx, sources, page);
    const waiting = sources.length === 0 ? offered : waitingInAny(tx, sources, offered);
    for (const queue of added) {
      const start = startOf(queue);
      insertCopies(tx, queue.id, waiting.filter((position) => position > start), nowTick);
    }
  }
}

/** True if the channel gets its first consumers or loses its last. The new queues then take over from this one. */
export function isHandOver({ consumer }: ConsumerQueue, consumers: readonly string[]): boolean {
  return (consumer === UNNAMED) !== consumers.includes(UNNAMED);
}

/** Gives copies of a lane's newest messages to each of its consumers, or to `only` that one. */
export function copyArrivals(
  tx: Transaction,
  lane: number,
  positions: readonly number[],
  nowTick: number,
  only?: string,
): void {
  for (const queue of queuesOf(tx, lane).filter(isActive)) {
    if (only !== undefined && queue.consumer !== only) continue;
    appendCopies(tx, queue.id, positions, nowTick);
    if (only !== undefined) noteSoleCopies(tx, queue.id, positions);
  }
}

/** Once a lane is empty, it forgets its removed consumers, and does without copies if its channel needs none. */
export function dropIdleQueues(tx: Transaction, queues: readonly ConsumerQueue[]): void {
  if (queues.some(({ waiting, dead_letters }) => waiting + dead_letters > 0)) return;
  const idle = queues.filter((queue) => !isActive(queue) || (queue.consumer === UNNAMED && queue.ordered));
  for (const { id } of idle) tx.run(deleteQueue, id);
  if (idle.length > 0 && idle.length === queues.length) tx.run(setCopied, 0, idle[0]!.lane);
}

/** The positions of a lane's messages, but not of dead letters from before it had copies. */
export function* positionPages(reader: Reader, lane: number): Generator<number[]> {
  for (let after = 0;;) {
    const page = keysIn(reader.each(INBOX_STATEMENTS.selectWaiting, lane, after), after, 8 * MAX_SPAN);
    if (page.length === 0) return;
    yield page;
    after = page.at(-1)!;
  }
}

function waitingInAny(reader: Reader, queues: readonly ConsumerQueue[], positions: readonly number[]): number[] {
  const waiting = new Set(
    queues.flatMap(({ id }) => rowsHolding(reader, id, positions))
      .flatMap(({ row, held }) => row.status === DEAD_LETTER ? [] : held),
  );
  return positions.filter((position) => waiting.has(position));
}
