// A key is a message's place in its table: its sequence in the outbox, and its position in the inbox.
import { unpackIds } from "../../base/message/id_list.ts";

/** The keys that a row covers. In the outbox, other lanes may have some of those between `first` and `key`. */
export interface RowExtent {
  readonly first: number;
  /** Of its last message. */
  readonly key: number;
  readonly span: number;
  readonly members: Uint8Array | null;
}

/** One lane's messages from one key to another, both included. */
export interface LaneRange {
  readonly lane: number;
  readonly first: number;
  readonly last: number;
}

/** The range of a whole row. */
export function rangeOf({ lane, first, key }: Pick<RowExtent, "first" | "key"> & { lane: number }): LaneRange {
  return { lane, first, last: key };
}

/** The range of one message. */
export function rangeAt(lane: number, key: number): LaneRange {
  return { lane, first: key, last: key };
}

/** The part of a row that comes after this key. */
export function rangeAfter(row: Pick<RowExtent, "first" | "key"> & { lane: number }, after: number): LaneRange {
  return { lane: row.lane, first: Math.max(after + 1, row.first), last: row.key };
}

/** The keys of a row's messages, in order. */
export function keysOf({ first, key, span, members }: RowExtent): number[] {
  if (members !== null && key - first >= span) return unpackIds(members).map(({ sequence }) => sequence);
  return Array.from({ length: Math.min(span, 0xffff) }, (_, index) => first + index);
}

/** Where a key is among a row's messages, from 0. -1 if the row does not hold it. */
export function indexIn(row: RowExtent, key: number): number {
  if (key < row.first || key > row.key) return -1;
  return row.key - row.first < row.span ? key - row.first : keysOf(row).indexOf(key);
}

/** The keys beyond `after` in one lane's rows, up to `limit` of them. */
export function keysIn(rows: Iterable<RowExtent>, after: number, limit: number): number[] {
  const keys: number[] = [];
  for (const row of rows) {
    keys.push(...keysOf(row).filter((key) => key > after));
    if (keys.length >= limit) break;
  }
  return keys.slice(0, limit);
}

/** The first rows that hold at least `limit` messages between them. */
export function rowsUpTo<T extends { span: number }>(rows: Iterable<T>, limit: number): T[] {
  const taken: T[] = [];
  let count = 0;
  for (const row of rows) {
    taken.push(row);
    count += row.span;
    if (count >= limit) break;
  }
  return taken;
}
