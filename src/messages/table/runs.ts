// A run is one row that holds several small messages, all neighbours in their lane. A row and a seal cost far more than
// the bytes in them. A run is split only when its messages need different states.
import { KIB } from "../../base/bytes/bytes.ts";
import { pooled } from "../../base/bytes/pool.ts";

/** The most messages in a run. It bounds what one split rewrites, and what one damaged byte takes with it. */
export const MAX_SPAN = 128;
/** The most content in a run, for the same reasons. */
export const MAX_RUN_BYTES = 40 * KIB;
/** How far apart a run's first and last sequence may be. It bounds the search for the row that holds an id. */
export const MAX_SPREAD = 4096;
// Beside their commit a few rows cost nothing, so at low rates damage stays with one message.
const MIN_SPAN = { alone: 8, inBusyCommit: 3 };
const BUSY_COMMIT_MESSAGES = 24;
/** What a length takes in a run. */
export const LENGTH_BYTES = 2;

/** Groups a lane's messages into rows. `follows` says whether a message may share a row with the one before it. */
export function intoRuns<T extends { content: Uint8Array; sequence: number }>(
  messages: readonly T[],
  follows: (earlier: T, next: T) => boolean,
  messagesInCommit = messages.length,
): T[][] {
  const runs: T[][] = [];
  let run: T[] = [];
  let bytes = 0;
  for (const message of messages) {
    bytes += LENGTH_BYTES + message.content.length;
    const joins = run.length > 0 && run.length < MAX_SPAN && bytes <= MAX_RUN_BYTES &&
      message.sequence - run[0]!.sequence < MAX_SPREAD && follows(run[run.length - 1]!, message);
    if (!joins) {
      run = [];
      runs.push(run);
      bytes = LENGTH_BYTES + message.content.length;
    }
    run.push(message);
  }
  const minSpan = messagesInCommit >= BUSY_COMMIT_MESSAGES ? MIN_SPAN.inBusyCommit : MIN_SPAN.alone;
  return runs.flatMap((run) => run.length >= minSpan ? [run] : run.map((message) => [message]));
}

/** A row's plain text: each content after its length. That of a row of one is the content alone. */
export function packContents(messages: readonly { content: Uint8Array }[]): Uint8Array {
  if (messages.length === 1) return messages[0]!.content;
  const packed = pooled(messages.reduce((sum, { content }) => sum + LENGTH_BYTES + content.length, 0));
  let offset = 0;
  for (const { content } of messages) {
    writeLength(packed, offset, content.length);
    packed.set(content, offset + LENGTH_BYTES);
    offset += LENGTH_BYTES + content.length;
  }
  return packed;
}

/** The reverse of `packContents`. The contents share the memory of `packed`. */
export function unpackContents(packed: Uint8Array, span: number): Uint8Array[] {
  if (span === 1) return [packed];
  const contents: Uint8Array[] = [];
  let offset = 0;
  while (contents.length < span) {
    const start = offset + LENGTH_BYTES;
    offset = start + readLength(packed, offset);
    contents.push(packed.subarray(start, offset));
  }
  return contents;
}

/** The `sizes` column for these messages' payloads. Null for a row of one. */
export function packSizes(messages: readonly { size: number }[]): Uint8Array | null {
  if (messages.length === 1) return null;
  const packed = pooled(messages.length * LENGTH_BYTES);
  messages.forEach(({ size }, index) => writeLength(packed, index * LENGTH_BYTES, size));
  return packed;
}

/** The size of a run's payload at `index`, from 0. */
export function sizeAt(sizes: Uint8Array | null, index: number): number {
  return sizes ? readLength(sizes, index * LENGTH_BYTES) : 0;
}

/** How many messages these rows hold. */
export function spanOf(rows: readonly { span: number }[]): number {
  return rows.reduce((sum, { span }) => sum + span, 0);
}

export function writeLength(bytes: Uint8Array, offset: number, length: number): void {
  bytes[offset] = length >> 8;
  bytes[offset + 1] = length;
}

export function readLength(bytes: Uint8Array, offset: number): number {
  return bytes[offset]! << 8 | bytes[offset + 1]!;
}
