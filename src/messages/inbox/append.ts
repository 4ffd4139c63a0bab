// Putting new messages at the end of an inbox lane.
import { discard } from "../../base/bytes/pool.ts";
import { ACCEPTED, type Message, runsOnInLane, type Verdict } from "../../base/message/delivery.ts";
import { isOwnChannel, REPLIES } from "../../base/message/own_channels.ts";
import { MAX_CHANNELS } from "../../channels/channel.ts";
import { type Args, sql, type Transaction } from "../../store/sql.ts";
import { runCompressor } from "../table/compressed_runs.ts";
import { labelOf } from "../table/members.ts";
import { LABEL_PARAMS, ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import type { LaneName } from "../table/room.ts";
import { intoRuns, packContents } from "../table/runs.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";
import type { InboxContext } from "./context.ts";
import { MAX_TIMEOUT_MS } from "../requests/request.ts";
import { arrangeLane } from "./copies/arrange.ts";
import { copyArrivals } from "./copies/lane_queues.ts";
import { hasSeen, listUnchained, newAmong } from "./seen.ts";
import { extendRanges } from "./seen_ranges.ts";
import { rejected } from "./verdicts.ts";

const TOO_MANY_CHANNELS = rejected(`The receiver holds messages of at most ${MAX_CHANNELS} channels for one sender.`);

const selectLastPosition = sql(
  `SELECT max(coalesce((SELECT max(position) FROM inbox), 0), last_position) AS last, copied FROM inbox_lanes WHERE id = ?`,
  ["int"],
  { last: "int", copied: "int" },
);
const countLanes = sql("SELECT count(*) AS count FROM inbox_lanes WHERE peer = ?", ["text"], { count: "int" });
const insertRow = sql(
  `INSERT INTO inbox (sequence, message_id, span, size, sizes, members, position, lane,
     created_at, created_tick, expires_tick, spool, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  [...LABEL_PARAMS, "int", "int", "int", "int", "int?", "text?", "blob"],
);
const growLane = sql(
  `UPDATE inbox_lanes SET waiting = waiting + ?1, received = received + ?1, bytes = bytes + ?2, last_position = ?3,
     changes = changes + 1
   WHERE id = ?4`,
  ["int", "int", "int", "int"],
);

interface SizedMessage extends Message {
  readonly size: number;
}

/**
 * Stores the messages that are new, and gives a verdict on each. `sizes` has what `examine` said of them. With `spool`,
 * there is one message, whose payload is in that file. With `consumer`, no other gets a copy.
 */
export function storeMessages(
  tx: Transaction,
  context: InboxContext,
  { peer, channel }: LaneName,
  messages: readonly Message[],
  sizes: readonly (number | Verdict)[],
  spool: string | null,
  consumer?: string,
): Verdict[] {
  const { table } = context;
  const lane = tx.get(table.statements.selectLane, peer, channel)?.id;
  const valid: SizedMessage[] = [];
  const verdicts = messages.map((message, index) => {
    const size = sizes[index]!;
    if (typeof size !== "number") return hasSeen(tx, peer, lane, message) ? ACCEPTED : size;
    const { id, sequence, series, previous, liveFrom, content } = message;
    // Only its expiry removes a reply that nobody waits for, so that is not left to the peer.
    const ttlMs = channel === REPLIES ? Math.min(message.ttlMs ?? Infinity, MAX_TIMEOUT_MS) : message.ttlMs;
    valid.push({ id, sequence, series, previous, liveFrom, ttlMs, content, size });
    return ACCEPTED;
  });
  const added = newAmong(tx, peer, lane, valid);
  if (added.length === 0) return verdicts;

  if (lane === undefined && tx.get(countLanes, peer)!.count >= MAX_CHANNELS && !removeIdleLane(tx, peer)) {
    const refused = new Set(added.map(({ id }) => id));
    return verdicts.map((verdict, index) => refused.has(messages[index]!.id) ? TOO_MANY_CHANNELS : verdict);
  }
  const id = lane ?? table.laneId(tx, peer, channel);
  if (lane === undefined) arrangeLane(tx, context, id, channel);
  append(tx, context, { id, peer, channel }, added, spool, consumer);
  return verdicts;
}

function append(
  tx: Transaction,
  { table, channels, store: { db } }: InboxContext,
  { id: lane, peer, channel }: LaneKey,
  messages: readonly SizedMessage[],
  spool: string | null,
  consumer: string | undefined,
): void {
  const createdAt = db.clock.wallMs();
  const tick = db.steady.now();
  const { last, copied } = tx.get(selectLastPosition, lane)!;
  const compress = runCompressor(db.space, channels.get(channel));
  let position = last;
  let bytes = 0;
  const rows = intoRuns(messages, runsOnInLane).map((run): Args<typeof insertRow.params> => {
    const { sequence, message_id, span, size, sizes, members } = labelOf(run);
    const stored = compress(packContents(run), run);
    const sealed = table.seals.seal({ peer, channel, message_id, span, members }, stored);
    const { ttlMs } = run[0]!;
    const expiresTick = ttlMs === undefined ? null : tick + ttlMs;
    position += span;
    bytes += ROW_OVERHEAD_BYTES + sealed.length + (spool === null ? 0 : size);
    return [
      sequence,
      message_id,
      span,
      size,
      sizes,
      members,
      position,
      lane,
      createdAt,
      tick,
      expiresTick,
      spool,
      sealed,
    ];
  });
  // Before the first change, after which a database across a network would have to be asked for the range again.
  extendRanges(tx, messages, { lane, position: last + 1, tick });
  tx.insertAll(insertRow, rows);
  for (const row of rows) discard(row.at(-1) as Uint8Array);
  listUnchained(tx, peer, messages, last + 1);
  tx.queue(growLane, messages.length, bytes, position, lane);
  if (copied) copyArrivals(tx, lane, messages.map((_, index) => last + 1 + index), tick, consumer);
  db.watcher.announce(tx, "inbox", { lane });
  if (isOwnChannel(channel)) db.watcher.announceOwn(tx);
  table.tellOfArrival(tx, { lane: { id: lane, peer, channel }, messages, firstKey: last + 1 });
}

const selectIdleLane = sql(
  `SELECT id FROM inbox_lanes l WHERE peer = ? AND waiting + dead_letters = 0
     AND NOT EXISTS (SELECT 1 FROM inbox_ranges WHERE lane = l.id) LIMIT 1`,
  ["text"],
  { id: "int" },
);
const deleteLane = sql("DELETE FROM inbox_lanes WHERE id = ?", ["int"]);

/** Frees the place of a lane that has no messages and no ids. False if the peer has none. */
export function removeIdleLane(tx: Transaction, peer: string): boolean {
  const idle = tx.get(selectIdleLane, peer);
  return idle !== undefined && tx.run(deleteLane, idle.id) > 0;
}
