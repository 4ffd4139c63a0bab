// Which messages a row holds, as far as its clear columns say.
import { type IdEntry, packIds, unpackIds } from "../../base/message/id_list.ts";
import {
  epochOf,
  idInSeries,
  type Numbered,
  seriesOf,
  seriesWithStamp,
  stampOf,
} from "../../base/message/message_id.ts";
import { MAX_SPAN, packSizes, sizeAt } from "./runs.ts";

/** What a row says in the clear of its messages. The sequence and the id are those of the last. */
export interface RowLabel {
  readonly message_id: string;
  readonly sequence: number;
  readonly span: number;
  /** Of all the payloads together. */
  readonly size: number;
  readonly sizes: Uint8Array | null;
  /** Null if the ids count up and were made together. */
  readonly members: Uint8Array | null;
}

/** One message of a row, without its content. */
export interface RowMember extends Numbered {
  readonly size: number;
  /** How long after the row's first message it was stored. Absent for 0. */
  readonly laterMs?: number;
}

/** The label of a row that holds these messages. */
export function labelOf(messages: readonly RowMember[]): RowLabel {
  const { id, sequence } = messages[messages.length - 1]!;
  let size = 0;
  for (const message of messages) size += message.size;
  const members = messages.length === 1 ? null : packMembers(messages);
  return { message_id: id, sequence, span: messages.length, size, sizes: packSizes(messages), members };
}

/** A row's messages, in order. A damaged label gives wrong ones, and then the row's seal does not open either. */
export function membersOf(row: RowLabel): RowMember[] {
  const { message_id: lastId, sequence: last, span, sizes } = row;
  if (span <= 1) return [{ id: lastId, sequence: last, series: undefined, size: row.size, laterMs: 0 }];
  const epoch = epochOf(lastId);
  const lastSeries = lastId.slice(0, -12);
  const members: RowMember[] = [];
  if (row.members === null) {
    const count = Math.min(span, MAX_SPAN);
    for (let index = 0; index < count; index++) {
      const sequence = last - count + 1 + index;
      const id = idInSeries(lastSeries, sequence);
      members.push({ id, sequence, series: lastSeries, size: sizeAt(sizes, index), laterMs: 0 });
    }
    return members;
  }
  let series = lastSeries;
  let lastStamp = stampOf(lastId);
  for (const { sequence, stamp, laterMs } of unpackIds(row.members)) {
    if (stamp !== lastStamp) series = seriesWithStamp(epoch, stamp);
    lastStamp = stamp;
    members.push({ id: idInSeries(series, sequence), sequence, series, size: sizeAt(sizes, members.length), laterMs });
  }
  return members;
}

/** The entries of an id list for messages of one epoch. Times count from the first. */
export function idEntriesOf(messages: readonly Omit<RowMember, "size">[]): IdEntry[] {
  const startMs = messages[0]?.laterMs ?? 0;
  let lastSeries: string | undefined;
  let stamp = 0;
  return messages.map((message) => {
    const series = seriesOf(message)!;
    if (series !== lastSeries) stamp = stampOf(series);
    lastSeries = series;
    return { sequence: message.sequence, stamp, laterMs: (message.laterMs ?? 0) - startMs };
  });
}

function packMembers(messages: readonly RowMember[]): Uint8Array | null {
  const first = messages[0]!;
  const series = seriesOf(first);
  const countUp = messages.every((message, index) =>
    message.sequence === first.sequence + index && seriesOf(message) === series && message.laterMs === first.laterMs
  );
  return countUp ? null : packIds(idEntriesOf(messages));
}
