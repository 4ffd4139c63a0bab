// A queue is one consumer's view of a lane. A lane has queues while its channel has consumers or is unordered. Its rows
// then hold only the messages, and each consumer's leases, attempts and dead letters are in that queue's copies.
import { type Reader, type RowOf, sql } from "../../../store/sql.ts";

/** The consumer of a queue that claims without a name take from. */
export const UNNAMED = "";

/** The start of a statement that reads whole queues, as `q`, with their lanes, as `l`. */
export const SELECT_QUEUES = `SELECT q.id, lane, peer, channel, consumer, ordered, removed_after, q.waiting,
    q.dead_letters, q.suspects
  FROM inbox_queues q JOIN inbox_lanes l ON l.id = lane`;
/** The result columns of `SELECT_QUEUES`. */
export const QUEUE = {
  id: "int",
  lane: "int",
  peer: "text",
  channel: "text",
  consumer: "text",
  ordered: "int",
  removed_after: "int?",
  waiting: "int",
  dead_letters: "int",
  suspects: "int",
} as const;

const selectQueue = sql(`${SELECT_QUEUES} WHERE q.id = ?`, ["int"], QUEUE);
const selectOfLane = sql(`${SELECT_QUEUES} WHERE lane = ? ORDER BY consumer`, ["int"], QUEUE);
const selectAll = sql(`${SELECT_QUEUES} ORDER BY lane, consumer`, [], QUEUE);

/** One consumer's queue in one lane. Its counters are as they were when it was read. */
export type ConsumerQueue = RowOf<typeof selectQueue>;

export function queueWithId(reader: Reader, id: number): ConsumerQueue | undefined {
  return reader.get(selectQueue, id);
}

/** A lane's queues, those of removed consumers included. */
export function queuesOf(reader: Reader, lane: number): ConsumerQueue[] {
  return reader.all(selectOfLane, lane);
}

export function allQueues(reader: Reader): ConsumerQueue[] {
  return reader.all(selectAll);
}

/** True while the channel has the queue's consumer, so that it gets new messages. */
export function isActive(queue: ConsumerQueue): boolean {
  return queue.removed_after === null;
}

/** The consumer's name, if it has one. */
export function nameOf({ consumer }: ConsumerQueue): string | undefined {
  return consumer === UNNAMED ? undefined : consumer;
}

/** The associated data of the reasons in a queue. It names no message, so that a row splits without a new seal. */
export function copyReasonIdentity(queue: Pick<ConsumerQueue, "peer" | "channel" | "consumer">): string {
  return `inbox_copies.reason/${queue.peer}/${queue.channel}/${queue.consumer}`;
}
