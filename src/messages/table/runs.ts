// A run is one row that holds several small messages: neighbours in a lane, committed together, whose ids count up. A
// row and a seal cost far more than the bytes in them. A run is cut only when its messages' fates part.
import { KIB } from "../../base/bytes/bytes.ts";
import { idWithSequence } from "../../base/message/message_id.ts";
import { pooled } from "../../base/bytes/pool.ts";

// These bound what one cut rewrites, and what one damaged byte takes with it.
const MAX_SPAN = 128;
const MAX_RUN_BYTES = 40 * KIB;
// Beside their commit a few rows cost nothing, so at low rates damage stays with one message.
const MIN_SPAN = 8;
const LENGTH_BYTES = 2;

/** A row covers the `span` keys that end with `key`. */
export interface RowExtent {
  readonly key: number;
  readonly span: number;
}

/** What a row says in the clear of its messages. The sequence and the id are those of the last. */
export interface RowLabel {
  readonly message_id: string;
  readonly sequence: number;
  readonly span: number;
  readonly size: number;
  readonly sizes: Uint8Array | null;
}

export type KeyRange = [first: number, last: number];

export function rangeOf(row: RowExtent): KeyRange {
  return [firstKey(row), row.key];
}

/** The part of a row that comes after this key. */
export function rangeAfter(row: RowExtent, after: number): KeyRange {
  return [Math.max(after + 1, firstKey(row)), row.key];
}

export function covers(row: RowExtent | undefined, key: number): boolean {
  return row !== undefined && firstKey(row) <= key && key <= row.key;
}

export function firstKey({ key, span }: RowExtent): number {
  return key - span + 1;
}

/** The keys beyond `after` in these rows, up to `limit` of them. */
export function keysIn(rows: Iterable<RowExtent>, after: number, limit: number): number[] {
  const keys: number[] = [];
  for (const row of rows) {
    for (let key = Math.max(after + 1, firstKey(row)); key <= row.key && keys.length < limit; key++) keys.push(key);
    if (keys.length >= limit) break;
  }
  return keys;
}

/** The first rows that hold at least `limit` messages between them. */
export function rowsUpTo<T extends RowExtent>(rows: Iterable<T>, limit: number): T[] {
  const taken: T[] = [];
  for (const row of rows) {
    taken.push(row);
    if ((limit -= row.span) <= 0) break;
  }
  return taken;
}

export function spanOf(rows: readonly { span: number }[]): number {
  return rows.reduce((sum, { span }) => sum + span, 0);
}

export function rangesOf(keys: readonly number[]): KeyRange[] {
  const ranges: KeyRange[] = [];
  for (const key of keys) {
    const range = ranges.at(-1);
    if (range?.[1] === key - 1) range[1] = key;
    else ranges.push([key, key]);
  }
  return ranges;
}

/** Groups messages into rows. `follows` says whether a message may share a row with the one before it. */
export function intoRuns<T extends { content: Uint8Array }>(
  messages: readonly T[],
  follows: (previous: T, next: T) => boolean,
): T[][] {
  const runs: T[][] = [];
  let run: T[] = [];
  let bytes = 0;
  for (const message of messages) {
    bytes += LENGTH_BYTES + message.content.length;
    if (run.length === 0 || run.length >= MAX_SPAN || bytes > MAX_RUN_BYTES || !follows(run.at(-1)!, message)) {
      runs.push(run = []);
      bytes = LENGTH_BYTES + message.content.length;
    }
    run.push(message);
  }
  return runs.flatMap((run) => run.length >= MIN_SPAN ? [run] : run.map((message) => [message]));
}

/** A run's plain text is each content after its length. That of a row of one is the content alone. */
export function packContents(contents: readonly Uint8Array[]): Uint8Array {
  if (contents.length === 1) return contents[0]!;
  const packed = pooled(contents.reduce((sum, { length }) => sum + LENGTH_BYTES + length, 0));
  let offset = 0;
  for (const content of contents) {
    writeLength(packed, offset, content.length);
    packed.set(content, offset + LENGTH_BYTES);
    offset += LENGTH_BYTES + content.length;
  }
  return packed;
}

export function unpackContents(packed: Uint8Array, span: number): Uint8Array[] {
  if (span === 1) return [packed];
  const contents: Uint8Array[] = [];
  for (let end = 0; contents.length < span;) {
    const start = end + LENGTH_BYTES;
    contents.push(packed.subarray(start, end = start + readLength(packed, end)));
  }
  return contents;
}

/** The `size` and `sizes` columns for these payload sizes. */
export function packSizes(sizes: readonly number[]): [size: number, sizes: Uint8Array | null] {
  if (sizes.length === 1) return [sizes[0]!, null];
  const packed = pooled(sizes.length * LENGTH_BYTES);
  sizes.forEach((size, index) => writeLength(packed, index * LENGTH_BYTES, size));
  return [sizes.reduce((sum, size) => sum + size), packed];
}

/** The row's message at `index`, from 0. */
export function memberOf(row: RowLabel, index: number): { id: string; sequence: number; size: number } {
  const sequence = row.sequence - row.span + 1 + index;
  if (row.span === 1) return { id: row.message_id, sequence, size: row.size };
  const size = row.sizes ? readLength(row.sizes, index * LENGTH_BYTES) : 0;
  return { id: idWithSequence(row.message_id, sequence), sequence, size };
}

function writeLength(bytes: Uint8Array, offset: number, length: number): void {
  bytes[offset] = length >> 8;
  bytes[offset + 1] = length;
}

function readLength(bytes: Uint8Array, offset: number): number {
  return bytes[offset]! << 8 | bytes[offset + 1]!;
}
