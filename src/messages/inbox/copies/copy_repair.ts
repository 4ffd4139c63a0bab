// Damage that parts copies from their messages. Where it is not known who has had a message, a repair gives it again.
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import { keysOf } from "../../table/keys.ts";
import { wantedQueues } from "./arrange.ts";
import {
  allRows,
  type CopyRow,
  insertCopies,
  isWhole,
  removeRow,
  rowFrom,
  rowsHolding,
  splitOff,
} from "./copy_rows.ts";
import { openQueues, positionPages } from "./lane_queues.ts";
import { type ConsumerQueue, isActive, queuesOf } from "./queues.ts";

const WAITING = "(SELECT coalesce(sum(span), 0) FROM inbox_copies WHERE queue = inbox_queues.id AND status < 4)";
const DEAD = "(SELECT coalesce(sum(span), 0) FROM inbox_copies WHERE queue = inbox_queues.id AND status >= 4)";
const selectHeld = sql(`SELECT ${WAITING} AS waiting, ${DEAD} AS dead FROM inbox_queues WHERE id = ?`, ["int"], {
  waiting: "int",
  dead: "int",
});
const correctCounts = sql(`UPDATE inbox_queues SET waiting = ${WAITING}, dead_letters = ${DEAD} WHERE id = ?`, ["int"]);
const selectLanes = sql("SELECT id, peer, channel, copied FROM inbox_lanes", [], {
  id: "int",
  peer: "text",
  channel: "text",
  copied: "int",
});

/** One sentence for each lane whose copies do not match its channel, its counters or its messages. */
export function copyFlaws(reader: Reader): string[] {
  return reader.all(selectLanes).flatMap(({ id, peer, channel, copied }) => {
    const { consumers, needsCopies } = wantedQueues(reader, channel);
    const queues = queuesOf(reader, id);
    if (!copied && !needsCopies && queues.length === 0) return [];
    const active = queues.filter(isActive);
    if (!copied || active.length === 0 || (needsCopies && !consumers.every(isAmong(active)))) {
      return `The inbox has lost a consumer of ${peer}/${channel}.`;
    }
    const counted = queues.reduce((sum, { waiting, dead_letters }) => sum + waiting + dead_letters, 0);
    let matched = 0;
    for (const page of positionPages(reader, id)) {
      const held = heldAmong(reader, queues, page);
      if (new Set(held).size < page.length) return `The inbox holds messages of ${peer}/${channel} for no consumer.`;
      matched += held.length;
    }
    const isRight = matched === counted && queues.every((queue) => {
      const { waiting, dead } = reader.get(selectHeld, queue.id)!;
      return waiting === queue.waiting && dead === queue.dead_letters && allRows(reader, queue.id).every(isWhole);
    });
    return isRight ? [] : `The inbox miscounts the copies of ${peer}/${channel}.`;
  });
}

/** Mends what `copyFlaws` finds. */
export function mendCopies(tx: Transaction): void {
  for (const { id: lane, channel, copied } of tx.all(selectLanes)) {
    const { consumers, ordered, needsCopies } = wantedQueues(tx, channel);
    const before = queuesOf(tx, lane);
    if (!copied && !needsCopies && before.length === 0) continue;
    const broken = before.flatMap(({ id }) => [...allRows(tx, id).filter((row) => !isWhole(row))]);
    for (const row of broken) removeRow(tx, row);
    // If the channel itself was lost, the consumers that the lane still knows go on.
    openQueues(tx, lane, needsCopies || !before.some(isActive) ? consumers : [], ordered, 0);
    const queues = queuesOf(tx, lane);
    const active = queues.filter(isActive);
    const short = active.filter((queue) => {
      const { waiting, dead } = tx.get(selectHeld, queue.id)!;
      return waiting + dead < queue.waiting + queue.dead_letters || broken.some((row) => row.queue === queue.id);
    });
    let after = 0;
    for (const page of positionPages(tx, lane)) {
      for (const { id } of queues) dropStrays(tx, id, after, page.at(-1)!, new Set(page));
      const held = new Set(heldAmong(tx, queues, page));
      const orphans = page.filter((position) => !held.has(position));
      for (const queue of active) insertCopies(tx, queue.id, short.includes(queue) ? page : orphans, 0);
      after = page.at(-1)!;
    }
    for (const { id } of queues) {
      dropStrays(tx, id, after, Infinity, new Set());
      tx.run(correctCounts, id);
    }
  }
}

function isAmong(queues: readonly ConsumerQueue[]): (consumer: string) => boolean {
  return (consumer) => queues.some((queue) => queue.consumer === consumer);
}

/** The positions of the copies that these queues have of these messages, once for each copy. */
function heldAmong(reader: Reader, queues: readonly ConsumerQueue[], positions: readonly number[]): number[] {
  return queues.flatMap(({ id }) => rowsHolding(reader, id, positions)).flatMap(({ held }) => held);
}

/** Removes a queue's copies beyond `after` and up to `through` whose messages are not among `present`. */
function dropStrays(tx: Transaction, queue: number, after: number, through: number, present: Set<number>): void {
  const next = (position: number): CopyRow | undefined => rowFrom(tx, queue, position + 1);
  for (let row = next(after); row && row.first <= through; row = next(row.key)) {
    const strays = keysOf(row).filter((key) => key > after && key <= through && !present.has(key));
    if (strays.length > 0) { for (const piece of splitOff(tx, row, strays)) removeRow(tx, piece); }
  }
}
