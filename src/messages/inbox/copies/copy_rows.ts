// A copy is a message's position in a consumer's queue. Neighbours with the same state share a row, so a waiting copy
// takes a byte at most. No row of a queue overlaps another. Every change here keeps the queue's counters true.
import { packIds } from "../../../base/message/id_list.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../../store/sql.ts";
import { keysOf } from "../../table/keys.ts";
import { DEAD_LETTER, EXTENT } from "../../table/message_statements.ts";
import { MAX_SPAN } from "../../table/runs.ts";

/** Never claimed. It is free, and its `until_tick` is only its turn in an unordered queue. */
export const FRESH = 1;
/** A consumer owes an answer until `until_tick`. */
export const LEASED = 2;
/** Given back, or its lease ran out. It is free from `until_tick`. */
export const RETURNED = 3;

/** The start of a statement that reads whole rows. */
export const SELECT_COPIES = `SELECT queue, first_position AS first, position AS key, span, members, status, token,
    until_tick, attempts, cause, sealed_reason
  FROM inbox_copies`;
/** The result columns of `SELECT_COPIES`. */
export const COPY_ROW = {
  ...EXTENT,
  queue: "int",
  status: "int",
  token: "text?",
  until_tick: "int",
  attempts: "int",
  cause: "text?",
  sealed_reason: "blob?",
} as const;

const selectFrom = sql(
  `${SELECT_COPIES} WHERE queue = ? AND position >= ? ORDER BY position LIMIT 1`,
  ["int", "int"],
  COPY_ROW,
);
const selectLast = sql(`${SELECT_COPIES} WHERE queue = ? ORDER BY position DESC LIMIT 1`, ["int"], COPY_ROW);
const selectWaitingFrom = sql(
  `${SELECT_COPIES} WHERE queue = ?1 AND position = (
     SELECT min(position) FROM inbox_copies WHERE queue = ?1 AND status < 4 AND position > ?2)`,
  ["int", "int"],
  COPY_ROW,
);
const upsertRow = sql(
  `INSERT INTO inbox_copies (queue, position, first_position, span, members, status, token, until_tick, attempts, cause,
     sealed_reason)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
   ON CONFLICT (queue, position) DO UPDATE SET first_position = excluded.first_position, span = excluded.span,
     members = excluded.members, status = excluded.status, token = excluded.token, until_tick = excluded.until_tick,
     attempts = excluded.attempts, cause = excluded.cause, sealed_reason = excluded.sealed_reason`,
  ["int", "int", "int", "int", "blob?", "int", "text?", "int", "int", "text?", "blob?"],
);
const deleteRow = sql("DELETE FROM inbox_copies WHERE queue = ? AND position = ?", ["int", "int"]);
const adjustCounts = sql(
  "UPDATE inbox_queues SET waiting = waiting + ?, dead_letters = dead_letters + ? WHERE id = ?",
  ["int", "int", "int"],
);

/** Neighbouring copies of one queue. */
export type CopyRow = RowOf<typeof selectFrom>;
/** All that a row says beside which copies it holds. */
export type CopyState = Omit<CopyRow, "queue" | keyof typeof EXTENT>;

/** The state of copies that nobody has tried. */
export function freshState(nowTick: number): CopyState {
  return { status: FRESH, token: null, until_tick: nowTick, attempts: 0, cause: null, sealed_reason: null };
}

/** False if damage has made a row's columns disagree about which copies it holds. */
export function isWhole(row: CopyRow): boolean {
  const keys = keysOf(row);
  return keys.length === row.span && keys[0] === row.first && keys.at(-1) === row.key &&
    row.status >= FRESH && row.status <= DEAD_LETTER;
}

/** True if a consumer is working on the row now. */
export function isLeased(row: CopyRow, nowTick: number): boolean {
  return row.status === LEASED && row.until_tick > nowTick;
}

/** The row that holds this position, or else the next one. */
export function rowFrom(reader: Reader, queue: number, position: number): CopyRow | undefined {
  return reader.get(selectFrom, queue, position);
}

/** All of a queue's rows. No read stays open between two, so each may be changed. */
export function* allRows(reader: Reader, queue: number): Generator<CopyRow> {
  for (let row = rowFrom(reader, queue, 0); row; row = rowFrom(reader, queue, row.key + 1)) yield row;
}

/** The first row beyond this position that is no dead letter. */
export function waitingRowAfter(reader: Reader, queue: number, position: number): CopyRow | undefined {
  return reader.get(selectWaitingFrom, queue, position);
}

/** A queue's rows that are no dead letters. No read stays open between two, so each may be changed. */
export function* waitingRows(reader: Reader, queue: number): Generator<CopyRow> {
  for (let row = waitingRowAfter(reader, queue, 0); row; row = waitingRowAfter(reader, queue, row.key)) yield row;
}

/** The rows that hold any of these rising positions, each with those that it holds. */
export function rowsHolding(
  reader: Reader,
  queue: number,
  positions: readonly number[],
): { row: CopyRow; held: number[] }[] {
  const found = [];
  for (let index = 0; index < positions.length;) {
    const row = rowFrom(reader, queue, positions[index]!);
    if (!row) break;
    const own = new Set(keysOf(row));
    const held = [];
    for (; index < positions.length && positions[index]! <= row.key; index++) {
      if (own.has(positions[index]!)) held.push(positions[index]!);
    }
    if (held.length > 0) found.push({ row, held });
  }
  return found;
}

/** Splits a row so that these of its copies are in rows with no others, and returns those rows. */
export function splitOff(tx: Transaction, row: CopyRow, chosen: readonly number[]): CopyRow[] {
  if (chosen.length === row.span) return [row];
  const isChosen = new Set(chosen);
  const pieces: number[][] = [];
  for (const position of keysOf(row)) {
    const piece = pieces.at(-1);
    if (piece && isChosen.has(piece[0]!) === isChosen.has(position)) piece.push(position);
    else pieces.push([position]);
  }
  return pieces.map((piece) => save(tx, { ...row, ...extentOf(piece) })).filter(({ first }) => isChosen.has(first));
}

/** Changes the state of all of a row's copies. */
export function updateRow(tx: Transaction, row: CopyRow, change: Partial<CopyState>): CopyRow {
  const after = save(tx, { ...row, ...change });
  const died = deadIn(after) - deadIn(row);
  if (died !== 0) tx.run(adjustCounts, -died, died, row.queue);
  return after;
}

export function removeRow(tx: Transaction, row: CopyRow): void {
  tx.run(deleteRow, row.queue, row.key);
  tx.run(adjustCounts, deadIn(row) - row.span, -deadIn(row), row.queue);
}

/** Adds copies of a lane's newest messages to the end of a queue. */
export function appendCopies(tx: Transaction, queue: number, positions: readonly number[], nowTick: number): void {
  const last = tx.get(selectLast, queue);
  const joined = last?.status === FRESH ? positions.slice(0, MAX_SPAN - last.span) : [];
  if (last && joined.length > 0) {
    tx.run(deleteRow, queue, last.key);
    save(tx, { ...last, ...extentOf([...keysOf(last), ...joined]) });
  }
  saveFresh(tx, queue, positions.slice(joined.length), nowTick);
  tx.run(adjustCounts, positions.length, 0, queue);
}

/** Adds copies at these rising positions, wherever they fall, unless the queue has them. */
export function insertCopies(tx: Transaction, queue: number, positions: readonly number[], nowTick: number): void {
  let left = positions;
  while (left.length > 0) {
    const position = left[0]!;
    const next = rowFrom(tx, queue, position);
    const before = next ? left.filter((other) => other < next.first) : left;
    if (before.length > 0) {
      saveFresh(tx, queue, before, nowTick);
      tx.run(adjustCounts, before.length, 0, queue);
      left = left.slice(before.length);
    } else if (keysOf(next!).includes(position)) left = left.slice(1);
    else splitOff(tx, next!, keysOf(next!).filter((other) => other < position));
  }
}

function saveFresh(tx: Transaction, queue: number, positions: readonly number[], nowTick: number): void {
  for (let start = 0; start < positions.length; start += MAX_SPAN) {
    save(tx, { queue, ...freshState(nowTick), ...extentOf(positions.slice(start, start + MAX_SPAN)) });
  }
}

function save(tx: Transaction, row: CopyRow): CopyRow {
  const { queue, key, first, span, members, status, token, until_tick, attempts, cause, sealed_reason } = row;
  tx.run(upsertRow, queue, key, first, span, members, status, token, until_tick, attempts, cause, sealed_reason);
  return row;
}

/** Other lanes may have the positions between. The row then lists its own. */
function extentOf(positions: readonly number[]): Pick<CopyRow, keyof typeof EXTENT> {
  const first = positions[0]!;
  const key = positions.at(-1)!;
  const span = positions.length;
  const hasGaps = key - first >= span;
  const members = hasGaps ? packIds(positions.map((sequence) => ({ sequence, stamp: 0, laterMs: 0 }))) : null;
  return { first, key, span, members };
}

function deadIn({ status, span }: CopyRow): number {
  return status === DEAD_LETTER ? span : 0;
}
