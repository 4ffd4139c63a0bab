import { MIB, randomBytes } from "../base/bytes.ts";
import { decodeContent } from "../base/content.ts";
import { DAMAGED, isDamage } from "../channels/message_table.ts";
import { type RowOf, sql, type Transaction } from "../store/sql.ts";
import type { InboxContext } from "./context.ts";
import type { Claimed, ClaimRequest } from "./inbox.ts";
import { chargeAttempt, lease } from "./leases.ts";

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
  `SELECT position, message_id, sequence, expires_tick, size, spool, sealed,
     coalesce(leased, 0) AS leased, coalesce(until_tick, 0) AS until_tick, coalesce(attempts, 0) AS attempts
   FROM inbox LEFT JOIN inbox_claims USING (position) WHERE lane = ? AND status < 4 ORDER BY position`,
  ["int"],
  {
    position: "int",
    message_id: "text",
    sequence: "int",
    expires_tick: "int?",
    size: "int",
    spool: "text?",
    sealed: "blob",
    leased: "int",
    until_tick: "int",
    attempts: "int",
  },
);

type Lane = RowOf<typeof selectHeads>;
type Queued = RowOf<typeof selectQueue>;

export interface ClaimResult {
  readonly messages: Claimed[];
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

  const token = randomBytes(12).toHex();
  const taken: { position: number; message: Claimed }[] = [];
  let bytes = 0;
  chosen.forEach((lane, index) => {
    if (bytes >= MAX_CLAIM_BYTES) return;
    const share = Math.ceil((request.max - taken.length) / (chosen.length - index));
    let isHead = true;
    for (const row of freeRows(tx, lane, share, MAX_CLAIM_BYTES - bytes, nowTick)) {
      const attempts = isHead && row.leased ? chargeAttempt(tx, context, row.position, LEASE_RAN_OUT) : row.attempts;
      const message = attempts === undefined ? undefined : open(tx, context, lane, row, nowTick);
      if (attempts === undefined || !message) continue;
      const receipt = lease(tx, row.position, token, nowTick + request.leaseMs);
      taken.push({ position: row.position, message: { ...message, receipt, attempt: attempts + 1 } });
      bytes += row.sealed.length;
      if (attempts >= Math.min(ALONE_AFTER_ATTEMPTS, Math.max(1, context.maxAttempts - 1))) break;
      isHead = false;
    }
  });
  return { messages: taken.sort((a, b) => a.position - b.position).map(({ message }) => message), freeInMs };
}

function freeRows(tx: Transaction, lane: Lane, maxRows: number, maxBytes: number, nowTick: number): Queued[] {
  const rows: Queued[] = [];
  let bytes = 0;
  for (const row of tx.each(selectQueue, lane.id)) {
    if (row.until_tick > nowTick) break;
    bytes += row.sealed.length;
    if (rows.push(row) >= maxRows || bytes >= maxBytes) break;
  }
  return rows;
}

/** Undefined if the message has turned out to be a dead letter. */
function open(
  tx: Transaction,
  { table }: InboxContext,
  { peer, channel }: Lane,
  row: Queued,
  nowTick: number,
): Omit<Claimed, "receipt" | "attempt"> | undefined {
  if (row.expires_tick !== null && row.expires_tick <= nowTick) {
    return void table.buryExpired(tx, [{ key: row.position }]);
  }
  try {
    const { payload, ...heading } = decodeContent(table.open(peer, channel, row.message_id, row.sealed));
    const { message_id: id, sequence, size } = row;
    return { id, from: peer, channel, sequence, heading, size, payload: row.spool === null ? payload : undefined };
  } catch (error) {
    if (!isDamage(error)) throw error;
    return void table.bury(tx, row.position, "damaged", DAMAGED);
  }
}
