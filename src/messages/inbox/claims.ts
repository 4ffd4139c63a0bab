import { MIB, randomBytes } from "../../base/bytes/bytes.ts";
import { decodeContent } from "../../base/message/content.ts";
import { allSpellings } from "../../base/text/names.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { unlessDamaged } from "../table/damage.ts";
import { rangeOf } from "../table/keys.ts";
import { membersOf } from "../table/members.ts";
import { EXTENT, FIRST_KEY } from "../table/message_statements.ts";
import type { InboxContext } from "./context.ts";
import { aloneFrom, chargeFailure } from "./failures.ts";
import type { ClaimedMessage, ClaimRequest } from "./inbox.ts";
import { lapseLease, lease, receiptOf } from "./leases.ts";

const MAX_CLAIM_BYTES = 8 * MIB;
const LEASE_RAN_OUT = "Its lease ran out before the consumer acknowledged it.";

const selectHeads = sql(
  `SELECT id, peer, channel, waiting, suspects, head, token, coalesce(leased, 0) AS leased,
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
    suspects: "int",
    head: "int",
    token: "text?",
    leased: "int",
    until_tick: "int",
    attempts: "int",
  },
);
const selectQueue = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span, members, message_id, sequence, expires_tick, size,
     sizes, spool, sealed, coalesce(until_tick, 0) AS until_tick, coalesce(attempts, 0) AS attempts
   FROM inbox LEFT JOIN inbox_claims USING (position) WHERE lane = ? AND status < 4 AND position > ? ORDER BY position`,
  ["int", "int"],
  {
    ...EXTENT,
    lane: "int",
    message_id: "text",
    sequence: "int",
    expires_tick: "int?",
    size: "int",
    sizes: "blob?",
    spool: "text?",
    sealed: "blob",
    until_tick: "int",
    attempts: "int",
  },
);

type LaneHead = RowOf<typeof selectHeads>;
type QueuedRow = RowOf<typeof selectQueue>;

/** One claim, as it is gathered. */
interface OpenClaim {
  readonly token: string;
  readonly nowTick: number;
  readonly leaseMs: number;
  readonly mayHold: ClaimRequest["mayHold"];
  readonly taken: { position: number; message: ClaimedMessage }[];
  bytes: number;
}

/** What one look at the inbox has leased. */
export interface ClaimResult {
  readonly messages: ClaimedMessage[];
  /** When a lane that is held will be free by itself. */
  readonly freeInMs: number;
}

/** Leases messages to consumers. */
export class Claims {
  #wasLastAlone = false;

  constructor(private readonly context: InboxContext) {}

  /** Leases from the head of each free lane. Lanes share `max`, so that one long backlog hides no other channel. */
  take(tx: Transaction, request: ClaimRequest): ClaimResult {
    const { context } = this;
    const nowTick = context.store.db.steady.now();
    const lanes = this.#headsAfterCharges(tx, request, nowTick);
    const freeInMs = lanes.reduce((soonest, lane) => Math.min(soonest, lane.until_tick - nowTick), Infinity);
    const chosen = this.#choose(lanes.filter((lane) => lane.until_tick <= nowTick), request.max);
    if (chosen.length === 0) return { messages: [], freeInMs };

    const claim: OpenClaim = {
      token: randomBytes(12).toHex(),
      nowTick,
      leaseMs: request.leaseMs,
      mayHold: request.mayHold,
      taken: [],
      bytes: 0,
    };
    chosen.forEach((lane, index) => {
      const share = Math.ceil((request.max - claim.taken.length) / (chosen.length - index));
      takeFrom(tx, context, lane, Math.min(share, Math.ceil(lane.suspects / 2) || Infinity), claim);
    });
    return { messages: claim.taken.sort((a, b) => a.position - b.position).map(({ message }) => message), freeInMs };
  }

  /** The lanes' first messages, once each lease that has run out has been counted as a failure. */
  #headsAfterCharges(tx: Transaction, { channels, isOwn = false }: ClaimRequest, nowTick: number): LaneHead[] {
    const wanted = channels ? JSON.stringify(allSpellings(channels)) : null;
    const heads = (): LaneHead[] =>
      tx.all(selectHeads, wanted).filter(({ channel }) => isOwnChannel(channel) === isOwn);
    const lanes = heads();
    const overdue = lanes.filter(({ leased, until_tick }) => leased && until_tick <= nowTick);
    if (overdue.length === 0) return lanes;
    for (const { id: lane, token } of overdue) {
      const isOnlyLane = lanes.filter((other) => other.token === token).length === 1;
      const head = tx.get(this.context.table.statements.selectWaiting, lane, 0)!.first;
      const count = lapseLease(tx, lane, token);
      chargeFailure(tx, this.context, { lane, head, count, isOnlyLane, reason: LEASE_RAN_OUT });
    }
    return heads();
  }

  /** A message that has failed several times gets a claim to itself, but not two claims in a row while others wait. */
  #choose(free: readonly LaneHead[], max: number): LaneHead[] {
    const limit = aloneFrom(this.context);
    const ordinary = free.filter(({ attempts }) => attempts < limit);
    const doubtful = free.find(({ attempts }) => attempts >= limit);
    const goesAlone = doubtful !== undefined && (ordinary.length === 0 || !this.#wasLastAlone);
    if (free.length > 0) this.#wasLastAlone = goesAlone;
    // The shortest first, so that what it leaves of its share goes to the longer ones.
    return goesAlone ? [doubtful] : ordinary.slice(0, max).sort((a, b) => a.waiting - b.waiting);
  }
}

function takeFrom(tx: Transaction, context: InboxContext, lane: LaneHead, share: number, claim: OpenClaim): void {
  let after = 0;
  let left = share;
  while (left > 0 && claim.bytes < MAX_CLAIM_BYTES) {
    const row = tx.get(selectQueue, lane.id, after);
    if (!row || row.until_tick > claim.nowTick) return;
    if (row.span > left) {
      const [piece] = context.table.splitRange(
        tx,
        { lane: lane.id, first: row.first, last: row.first + left - 1 },
        share,
      );
      if (piece?.span !== row.span) continue;
    }
    if (claim.mayHold?.(row.sealed.length) === false) return;
    after = row.key;
    left -= row.span;
    if (takeRow(tx, context, lane, row, claim) && row.attempts >= aloneFrom(context)) return;
  }
}

/** False if the row's messages have turned out to be dead letters. */
function takeRow(tx: Transaction, { table }: InboxContext, lane: LaneHead, row: QueuedRow, claim: OpenClaim): boolean {
  if (row.expires_tick !== null && row.expires_tick <= claim.nowTick) {
    table.deadLetterExpired(tx, [rangeOf(row)]);
    return false;
  }
  const { peer, channel } = lane;
  const place = { peer, channel, message_id: row.message_id, span: row.span, members: row.members };
  const contents = unlessDamaged(() => table.seals.open(place, row.sealed).map(decodeContent));
  if (!contents) {
    table.deadLetterDamaged(tx, rangeOf(row));
    return false;
  }
  lease(tx, row.key, claim.token, claim.nowTick + claim.leaseMs);
  claim.bytes += row.sealed.length;
  membersOf(row).forEach(({ id, sequence, size }, index) => {
    const { type, correlationId, contentType, metadata, marks, payload } = contents[index]!;
    const position = row.first + index;
    const message = {
      receipt: receiptOf(position, claim.token),
      id,
      from: peer,
      channel,
      sequence,
      attempt: row.attempts + 1,
      heading: marks
        ? { type, correlationId, contentType, metadata, marks }
        : { type, correlationId, contentType, metadata },
      size,
      payload: row.spool === null ? payload : undefined,
    };
    claim.taken.push({ position, message });
  });
  return true;
}
