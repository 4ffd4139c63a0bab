// Copies as an operator sees them.
import { matchesName } from "../../../base/text/names.ts";
import { type Reader, sql } from "../../../store/sql.ts";
import type { DeadLetterCause, Filter, InboxStatus } from "../../mailbox.ts";
import { keysOf } from "../../table/keys.ts";
import { DEAD_LETTER } from "../../table/message_statements.ts";
import type { InboxLane } from "../inbox.ts";
import {
  COPY_ROW,
  type CopyRow,
  FRESH,
  isLeased,
  LEASED,
  rowsHolding,
  SELECT_COPIES,
  waitingRowAfter,
} from "./copy_rows.ts";
import { allQueues, type ConsumerQueue, isActive, nameOf, queuesOf } from "./queues.ts";

const selectRows = sql(`${SELECT_COPIES} WHERE queue = ? AND position > ? ORDER BY position`, ["int", "int"], COPY_ROW);
const countLeased = sql(
  "SELECT coalesce(sum(span), 0) AS count FROM inbox_copies WHERE queue = ? AND status = 2 AND until_tick > ?",
  ["int", "int"],
  { count: "int" },
);
const selectLastCause = sql(
  "SELECT cause FROM inbox_copies WHERE queue = ? AND status = 4 ORDER BY position DESC LIMIT 1",
  ["int"],
  { cause: "text?" },
);
const selectArrival = sql("SELECT created_tick FROM inbox WHERE position >= ? ORDER BY position LIMIT 1", ["int"], {
  created_tick: "int",
});

/** One consumer's copy of the message at `key`. */
export interface ListedCopy {
  readonly key: number;
  readonly queue: ConsumerQueue;
  readonly row: CopyRow;
}

export function copyStatus(row: CopyRow, nowTick: number): InboxStatus {
  if (row.status === DEAD_LETTER) return "dead_letter";
  return isLeased(row, nowTick) ? "leased" : "ready";
}

/** Of each queue that the filter lets pass, the first `limit` copies that come after the place `after`. */
export function listCopies(
  reader: Reader,
  { status, peer, channel, consumer }: Filter<InboxStatus>,
  after: { key: number; queue: number },
  limit: number,
  nowTick: number,
): ListedCopy[] {
  const queues = allQueues(reader).filter((queue) =>
    matchesName(queue.peer, peer) && matchesName(queue.channel, channel) && matchesName(queue.consumer, consumer) &&
    (status === "dead_letter" ? queue.dead_letters : queue.waiting + queue.dead_letters) > 0
  );
  return queues.flatMap((queue) => {
    const start = queue.id > after.queue ? after.key - 1 : after.key;
    const listed: ListedCopy[] = [];
    for (const row of reader.each(selectRows, queue.id, start)) {
      if (status && copyStatus(row, nowTick) !== status) continue;
      listed.push(...keysOf(row).filter((key) => key > start).map((key) => ({ key, queue, row })));
      if (listed.length >= limit) break;
    }
    return listed.slice(0, limit);
  });
}

/** Every consumer's copy of one message. */
export function copiesAt(reader: Reader, lane: number, key: number): ListedCopy[] {
  return queuesOf(reader, lane)
    .flatMap((queue) => rowsHolding(reader, queue.id, [key]).map(({ row }) => ({ key, queue, row })));
}

/**
 * A lane with copies as one lane for each consumer. `own` is what its rows say. Of that, only the dead letters from
 * before it had copies count, and they go with those of claims without a name.
 */
export function consumerLanes(reader: Reader, id: number, own: InboxLane, nowTick: number): InboxLane[] {
  const { peer, channel, received, counts: { dead_letter: earlier }, lastDeadLetterCause } = own;
  const lanes = queuesOf(reader, id).filter((queue) => isActive(queue) || queue.dead_letters > 0)
    .map((queue): InboxLane => ({ peer, channel, received, ...describeQueue(reader, queue, nowTick) }));
  if (earlier === 0) return lanes;
  const named = lanes.filter(({ consumer }) => consumer !== undefined);
  const unnamed = lanes.find(({ consumer }) => consumer === undefined) ??
    { peer, channel, received, oldestMs: null, counts: { ready: 0, leased: 0, dead_letter: 0 } };
  const counts = { ...unnamed.counts, dead_letter: unnamed.counts.dead_letter + earlier };
  return [{ ...unnamed, counts, lastDeadLetterCause: unnamed.lastDeadLetterCause ?? lastDeadLetterCause }, ...named];
}

function describeQueue(
  reader: Reader,
  queue: ConsumerQueue,
  nowTick: number,
): Omit<InboxLane, "peer" | "channel" | "received"> {
  const { id, waiting, dead_letters } = queue;
  const head = waiting > 0 ? waitingRowAfter(reader, id, 0) : undefined;
  const leased = head ? reader.get(countLeased, id, nowTick)!.count : 0;
  const arrival = head && reader.get(selectArrival, head.first);
  const cause = dead_letters > 0 ? reader.get(selectLastCause, id)?.cause : undefined;
  const isClaimed = head !== undefined && head.status !== FRESH;
  return {
    consumer: nameOf(queue),
    counts: { ready: waiting - leased, leased, dead_letter: dead_letters },
    oldestMs: arrival ? Math.max(0, nowTick - arrival.created_tick) : null,
    lastDeadLetterCause: cause as DeadLetterCause | null ?? undefined,
    headClaim: isClaimed ? { isLease: head.status === LEASED, endsInMs: head.until_tick - nowTick } : undefined,
  };
}
