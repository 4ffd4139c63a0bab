// Claims in a lane without copies, where a lease is on the message's own row.
import { decodeContent } from "../../base/message/content.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { OPENED_BYTES } from "../table/compressed_runs.ts";
import { unlessDamaged } from "../table/damage.ts";
import { rangeOf } from "../table/keys.ts";
import { membersOf } from "../table/members.ts";
import { EXTENT, FIRST_KEY, ROW_BYTES } from "../table/message_statements.ts";
import { splitRun } from "../table/split_run.ts";
import type { InboxContext } from "./context.ts";
import { aloneFrom, chargeFailure } from "./failures.ts";
import { lapseLease, lease, receiptOf } from "./leases.ts";
import { claimedMessage, type LaneOffer, LEASE_RAN_OUT, MAX_CLAIM_BYTES, type OpenClaim } from "./open_claim.ts";

const ROWS_A_READ = { first: 8, max: 128 };

const selectHeads = sql(
  `SELECT id, peer, channel, waiting, bytes, suspects, copied, head, token, coalesce(leased, 0) AS leased,
     coalesce(until_tick, 0) AS until_tick, coalesce(attempts, 0) AS attempts
   FROM (
     SELECT *, (SELECT min(position) FROM inbox WHERE lane = l.id AND status < 4) AS head FROM inbox_lanes l
     WHERE waiting > 0 AND (?1 IS NULL OR channel IN (SELECT value FROM json_each(?1))))
   LEFT JOIN inbox_claims ON position = head WHERE head IS NOT NULL ORDER BY head`,
  ["text?"],
  {
    id: "int",
    peer: "text",
    channel: "text",
    waiting: "int",
    bytes: "int",
    suspects: "int",
    copied: "int",
    head: "int",
    token: "text?",
    leased: "int",
    until_tick: "int",
    attempts: "int",
  },
);
// A long row is left out until it is known to be taken.
const selectQueue = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span, members, message_id, sequence, expires_tick, size,
     sizes, spool, ${OPENED_BYTES} AS length, iif(length(sealed) <= ?, sealed, NULL) AS sealed,
     ${ROW_BYTES} AS bytes, sealed_reason, coalesce(until_tick, 0) AS until_tick, coalesce(attempts, 0) AS attempts
   FROM inbox LEFT JOIN inbox_claims USING (position) WHERE lane = ? AND status < 4 AND position > ?
   ORDER BY position LIMIT ? + 0`,
  ["int", "int", "int", "int"],
  {
    ...EXTENT,
    lane: "int",
    message_id: "text",
    sequence: "int",
    expires_tick: "int?",
    size: "int",
    sizes: "blob?",
    spool: "text?",
    length: "int",
    sealed: "blob?",
    bytes: "int",
    sealed_reason: "blob?",
    until_tick: "int",
    attempts: "int",
  },
);

type LaneHead = RowOf<typeof selectHeads>;
type QueuedRow = RowOf<typeof selectQueue>;

/**
 * What these channels offer, once each lease that has run out has been counted as a failure. `channels` is a JSON list.
 * `hasCopies` says that there are also lanes whose state is in copies.
 */
export function rowOffers(
  tx: Transaction,
  context: InboxContext,
  channels: string | null,
  isOwn: boolean,
  nowTick: number,
): { offers: LaneOffer[]; hasCopies: boolean } {
  const heads = (): LaneHead[] =>
    tx.all(selectHeads, channels).filter(({ channel }) => isOwnChannel(channel) === isOwn);
  let lanes = heads();
  const overdue = lanes.filter(({ leased, until_tick }) => leased && until_tick <= nowTick);
  for (const { id: lane, token } of overdue) {
    const isOnlyLane = lanes.filter((other) => other.token === token).length === 1;
    const head = tx.get(context.table.statements.selectWaiting, lane, 0)!.first;
    const count = lapseLease(tx, lane, token);
    chargeFailure(tx, context, { lane, head, count, isOnlyLane, reason: LEASE_RAN_OUT });
  }
  if (overdue.length > 0) lanes = heads();
  const offers = lanes.filter(({ copied }) => !copied).map((lane): LaneOffer => ({
    head: lane.head,
    freeTick: lane.until_tick,
    attempts: lane.attempts,
    waiting: lane.waiting,
    suspects: lane.suspects,
    take: (share, claim) => takeFrom(tx, context, lane, share, claim),
  }));
  return { offers, hasCopies: offers.length < lanes.length };
}

function takeFrom(tx: Transaction, context: InboxContext, lane: LaneHead, share: number, claim: OpenClaim): void {
  const { eagerBytes } = context.store.db;
  const taken: number[] = [];
  let after = 0;
  let left = share;
  let page: QueuedRow[] = [];
  let isLastPage = false;
  let limit = lane.bytes <= eagerBytes ? ROWS_A_READ.max : ROWS_A_READ.first;
  while (left > 0 && claim.bytes < MAX_CLAIM_BYTES) {
    if (page.length === 0 && !isLastPage) {
      limit = Math.min(left, limit);
      page = tx.all(selectQueue, eagerBytes, lane.id, after, limit);
      isLastPage = page.length < limit;
    }
    let row = page.shift();
    if (!row || row.until_tick > claim.nowTick) break;
    if (row.span > left) row = splitOff(tx, context, lane, row, left, share);
    if (claim.mayHold?.(row.length) === false) break;
    after = row.key;
    left -= row.span;
    limit = Math.min(ROWS_A_READ.max, Math.ceil(left / row.span));
    if (!takeRow(tx, context, lane, row, claim)) continue;
    taken.push(row.key);
    if (row.attempts >= aloneFrom(context)) break;
  }
  if (taken.length > 0) lease(tx, taken, claim.token, claim.nowTick + claim.leaseMs);
}

/** The first `count` messages of a run, as a row of their own. A run that cannot be split comes back whole. */
function splitOff(
  tx: Transaction,
  { table }: InboxContext,
  { peer, channel }: LaneHead,
  run: QueuedRow,
  count: number,
  pieceSpan: number,
): QueuedRow {
  const range = { lane: run.lane, first: run.first, last: run.first + count - 1 };
  const whole = { ...run, peer, channel, previous: null };
  const [piece] = splitRun(tx, table.statements, table.seals, whole, range, pieceSpan);
  return piece ? { ...run, ...piece, length: Math.max(piece.sealed.length, piece.size) } : run;
}

/** False if the row's messages have turned out to be dead letters. */
function takeRow(tx: Transaction, { table }: InboxContext, lane: LaneHead, row: QueuedRow, claim: OpenClaim): boolean {
  if (row.expires_tick !== null && row.expires_tick <= claim.nowTick) {
    table.deadLetterExpired(tx, [rangeOf(row)]);
    return false;
  }
  const { peer, channel } = lane;
  const place = { peer, channel, message_id: row.message_id, span: row.span, members: row.members };
  const sealed = row.sealed ?? tx.get(table.statements.selectSealed, row.key)!.sealed;
  const contents = unlessDamaged(() => table.seals.open(place, sealed).map(decodeContent));
  if (!contents) {
    table.deadLetterDamaged(tx, rangeOf(row));
    return false;
  }
  claim.bytes += row.length;
  membersOf(row).forEach((member, index) => {
    const position = row.first + index;
    const receipt = receiptOf(position, claim.token);
    const message = claimedMessage(lane, member, contents[index]!, row, claim.nowTick, receipt, row.attempts + 1);
    claim.taken.push({ position, message });
  });
  return true;
}
