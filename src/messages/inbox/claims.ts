import { MIB, randomBytes } from "../../base/bytes/bytes.ts";
import { type Content, decodeContent } from "../../base/message/content.ts";
import { DAMAGED, isDamage } from "../table/message_table.ts";
import { firstKey, memberOf, rangeOf } from "../table/runs.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";
import type { InboxContext } from "./context.ts";
import type { ClaimedMessage, ClaimRequest } from "./inbox.ts";
import { chargeAttempt, lease, receiptOf } from "./leases.ts";

const MAX_CLAIM_BYTES = 8 * MIB;
// A consumer that dies on one message of a batch fails them all. Handing the first out alone finds the real culprit.
const ALONE_AFTER_ATTEMPTS = 3;
const LEASE_RAN_OUT = "Its lease ran out before the consumer acknowledged it.";

const selectHeads = sql(
  `SELECT id, peer, channel, waiting, head, coalesce(until_tick, 0) AS until_tick FROM (
     SELECT *, (SELECT min(position) FROM inbox WHERE lane = l.id AND status < 4) AS head FROM inbox_lanes l
     WHERE waiting > 0 AND (?1 IS NULL OR channel IN (SELECT value FROM json_each(?1))))
   LEFT JOIN inbox_claims ON position = head WHERE head IS NOT NULL ORDER BY head`,
  ["text?"],
  { id: "int", peer: "text", channel: "text", waiting: "int", head: "int", until_tick: "int" },
);
const selectQueue = sql(
  `SELECT position AS key, span, message_id, sequence, expires_tick, size, sizes, spool, sealed,
     coalesce(leased, 0) AS leased, coalesce(until_tick, 0) AS until_tick, coalesce(attempts, 0) AS attempts
   FROM inbox LEFT JOIN inbox_claims USING (position) WHERE lane = ? AND status < 4 AND position > ? ORDER BY position`,
  ["int", "int"],
  {
    key: "int",
    span: "int",
    message_id: "text",
    sequence: "int",
    expires_tick: "int?",
    size: "int",
    sizes: "blob?",
    spool: "text?",
    sealed: "blob",
    leased: "int",
    until_tick: "int",
    attempts: "int",
  },
);

type Lane = RowOf<typeof selectHeads>;
type Queued = RowOf<typeof selectQueue>;

/** One claim, as it is gathered. */
interface Claim {
  readonly token: string;
  readonly nowTick: number;
  readonly leaseMs: number;
  readonly mayHold: ClaimRequest["mayHold"];
  readonly taken: { position: number; message: ClaimedMessage }[];
  bytes: number;
}

export interface ClaimResult {
  readonly messages: ClaimedMessage[];
  /** When a lane that is held will be free by itself. */
  readonly freeInMs: number;
}

/** Leases from the head of each free lane. Lanes share `max`, so that one long backlog hides no other channel. */
export function claimReady(tx: Transaction, context: InboxContext, request: ClaimRequest): ClaimResult {
  const nowTick = context.store.db.steady.now();
  const lanes = tx.all(selectHeads, request.channels ? JSON.stringify(request.channels) : null);
  const freeInMs = lanes.reduce((soonest, lane) => Math.min(soonest, lane.until_tick - nowTick), Infinity);
  // The shortest first, so that what it leaves of its share goes to the longer ones.
  const chosen = lanes.filter((lane) => lane.until_tick <= nowTick).slice(0, request.max).sort((a, b) =>
    a.waiting - b.waiting
  );

  const claim: Claim = {
    token: randomBytes(12).toHex(),
    nowTick,
    leaseMs: request.leaseMs,
    mayHold: request.mayHold,
    taken: [],
    bytes: 0,
  };
  chosen.forEach((lane, index) => {
    const share = Math.ceil((request.max - claim.taken.length) / (chosen.length - index));
    takeFrom(tx, context, lane, share, claim);
  });
  return { messages: claim.taken.sort((a, b) => a.position - b.position).map(({ message }) => message), freeInMs };
}

function takeFrom(tx: Transaction, context: InboxContext, lane: Lane, share: number, claim: Claim): void {
  const aloneFrom = Math.min(ALONE_AFTER_ATTEMPTS, Math.max(1, context.maxAttempts - 1));
  let [after, left, isHead, charged] = [0, share, true, 0];
  while (left > 0 && claim.bytes < MAX_CLAIM_BYTES) {
    const row = tx.get(selectQueue, lane.id, after);
    if (!row || row.until_tick > claim.nowTick) return;
    const first = firstKey(row);
    // Either changes the row, which is then read again.
    if (isHead && row.leased && charged !== first) chargeAttempt(tx, context, charged = first, LEASE_RAN_OUT);
    else if (row.span > left) context.table.splitRange(tx, [first, first + left - 1], share);
    else {
      if (claim.mayHold?.(row.sealed.length) === false) return;
      [after, left] = [row.key, left - row.span];
      if (!take(tx, context, lane, row, claim)) continue;
      if (row.attempts >= aloneFrom) return;
      isHead = false;
    }
  }
}

/** False if the row's messages have turned out to be dead letters. */
function take(tx: Transaction, { table }: InboxContext, { peer, channel }: Lane, row: Queued, claim: Claim): boolean {
  if (row.expires_tick !== null && row.expires_tick <= claim.nowTick) {
    table.deadLetterExpired(tx, [rangeOf(row)]);
    return false;
  }
  let contents: Content[];
  try {
    const place = { peer, channel, message_id: row.message_id, span: row.span };
    contents = table.seals.open(place, row.sealed).map(decodeContent);
  } catch (error) {
    if (!isDamage(error)) throw error;
    table.deadLetter(tx, rangeOf(row), "damaged", DAMAGED);
    return false;
  }
  lease(tx, row.key, claim.token, claim.nowTick + claim.leaseMs);
  claim.bytes += row.sealed.length;
  contents.forEach(({ type, correlationId, contentType, metadata, payload }, index) => {
    const position = firstKey(row) + index;
    const { id, sequence, size } = memberOf(row, index);
    const message = {
      receipt: receiptOf(position, claim.token),
      id,
      from: peer,
      channel,
      sequence,
      attempt: row.attempts + 1,
      heading: { type, correlationId, contentType, metadata },
      size,
      payload: row.spool === null ? payload : undefined,
    };
    claim.taken.push({ position, message });
  });
  return true;
}
