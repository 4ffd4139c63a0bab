// Puts acknowledged messages from the history back into the outbox, under their own ids and in their old places. So the
// receiver's duplicate check lets each in once, and they leave before anything newer in their lane.
import { decodeContent } from "../../base/message/content.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { contentsOf, type KeptRow, sealsOf } from "../history/rows.ts";
import { addEvent, eventsOf, eventsOfRow } from "../history/trail.ts";
import { insertRows, newRow } from "../outbox/new_rows.ts";
import { expectsReply } from "../requests/request.ts";
import { keysOf } from "../table/keys.ts";
import { membersOf, type RowMember } from "../table/members.ts";
import { OUTBOX_STATEMENTS } from "../table/message_statements.ts";
import { packContents } from "../table/runs.ts";
import { lastHolderOf } from "../table/shared_files.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";

const markSent = sql("UPDATE outbox SET sends = 1 WHERE sequence = ?", ["int"]);

/** The sequences that the receiver lacks. */
export interface WantedRange {
  readonly first: number;
  readonly last: number;
}

/** What became of one row's wanted messages. */
export interface PutBack {
  readonly count: number;
  /** The last sequence that cannot be sent again. 0 if there is none. */
  readonly lackingThrough: number;
}

/**
 * Puts back those of a row's messages that are wanted and were acknowledged. It cannot if they were purged, are damaged
 * or have outlived their time to live. Nobody misses a request that has timed out.
 */
export function putBack(
  tx: Transaction,
  store: Store,
  lane: LaneKey,
  row: KeptRow,
  { first, last }: WantedRange,
): PutBack {
  const { keys, db: { steady, clock } } = store;
  const contents = contentsOf(tx, keys, row);
  const allLacking = { count: 0, lackingThrough: Math.min(last, row.sequence) };
  if (!contents) return allLacking;
  if ((row.expires_tick ?? Infinity) <= steady.now()) {
    return contents.every(isRequest) ? { count: 0, lackingThrough: 0 } : allLacking;
  }
  const members = membersOf(row);
  const acks = eventsOfRow(tx, row.id).filter(({ kind }) => kind === "acknowledged");
  const held = heldSequences(tx, lane.id, members[0]!.sequence, row.sequence);
  const isMissed = ({ sequence }: RowMember): boolean =>
    sequence >= first && sequence <= last && !held.has(sequence) && eventsOf(acks, sequence).length > 0;
  const isWanted = (member: RowMember, index: number): boolean => contents[index]!.length > 0 && isMissed(member);
  const lastPurged = members.findLast((member, index) => contents[index]!.length === 0 && isMissed(member));

  let count = 0;
  let start = 0;
  for (let end = 0; end <= members.length; end++) {
    if (end < members.length && isWanted(members[end]!, end)) continue;
    if (end > start) {
      const previous = members[start - 1]?.sequence ?? row.previous ?? undefined;
      const piece = [{ ...members[start]!, previous }, ...members.slice(start + 1, end)];
      insertPiece(tx, store, lane, row, piece, contents.slice(start, end));
      const target = { history: row.id, first: piece[0]!.sequence, last: piece.at(-1)!.sequence };
      addEvent(tx, keys.cipher, target, { kind: "resent" }, clock.wallMs());
      count += piece.length;
    }
    start = end + 1;
  }
  return { count, lackingThrough: lastPurged?.sequence ?? 0 };
}

function isRequest(content: Uint8Array): boolean {
  return content.length > 0 && expectsReply(decodeContent(content));
}

function insertPiece(
  tx: Transaction,
  { keys, db }: Store,
  lane: LaneKey,
  { created_at, expires_tick: expiresTick, spool, size }: KeptRow,
  members: readonly RowMember[],
  contents: readonly Uint8Array[],
): void {
  const { sequence } = members.at(-1)!;
  const state = {
    createdAt: created_at + (members[0]!.laterMs ?? 0),
    createdTick: db.steady.now(),
    expiresTick,
    spool,
  };
  const row = newRow(
    sealsOf(keys, "outbox"),
    lane,
    members,
    packContents(contents.map((content) => ({ content }))),
    state,
  );
  const rival = spool === null ? undefined : lastHolderOf(tx, spool);
  insertRows(tx, [row]);
  tx.run(markSent, sequence);
  tx.run(OUTBOX_STATEMENTS.adjustCounts, members.length, 0, row.bytes, lane.id);
  // A file counts once, for the last row that names it.
  if (rival) tx.run(OUTBOX_STATEMENTS.adjustCounts, 0, 0, -size, rival.key < sequence ? rival.lane : lane.id);
}

function heldSequences(tx: Transaction, lane: number, first: number, last: number): Set<number> {
  const held = new Set<number>();
  for (let next = first; next <= last;) {
    const row = tx.get(OUTBOX_STATEMENTS.selectLaneRowFrom, lane, next);
    if (!row) break;
    for (const key of keysOf(row)) held.add(key);
    next = row.key + 1;
  }
  return held;
}
