// Received ids as ranges. A Stowline says which message came before each one in its lane, so one row stands for all
// that a lane has delivered since its sender started, however the messages came.
import { concat } from "../../base/bytes/bytes.ts";
import type { MessageLabel } from "../../base/message/delivery.ts";
import { type IdEntry, packIds, unpackIds } from "../../base/message/id_list.ts";
import {
  epochOf,
  followsInLane,
  idInSeries,
  MAX_SEQUENCE,
  sequenceOf,
  seriesWithStamp,
  stampOf,
} from "../../base/message/message_id.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { idEntriesOf } from "../table/members.ts";
import type { SeenId } from "./seen_ids.ts";

// Whole ids are kept for what the sender may still send again, within these bounds.
const NEWEST = { min: 16, max: 2048, untrimmedBytes: 4096 };

const RANGE = {
  first_sequence: "int",
  last_sequence: "int",
  finished_below: "int",
  newest: "blob",
} as const;
const selectRange = sql(
  `SELECT ${Object.keys(RANGE).join()} FROM inbox_ranges WHERE lane = ? AND epoch = ? AND first_sequence <= ?
   ORDER BY first_sequence DESC LIMIT 1`,
  ["int", "text", "int"],
  RANGE,
);
const saveRange = sql(
  `INSERT INTO inbox_ranges VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
     last_sequence = excluded.last_sequence, last_position = excluded.last_position, seen_tick = excluded.seen_tick,
     finished_below = excluded.finished_below, newest = excluded.newest`,
  ["int", "text", "int", "int", "int", "int", "int", "int", "blob"],
);
const selectRangesAround = sql(
  `SELECT lane, first_position, r.last_position, last_sequence FROM inbox_lanes l CROSS JOIN inbox_ranges r ON lane = l.id
   WHERE epoch = ?1 AND first_sequence <= ?2 AND last_sequence >= ?2`,
  ["text", "int"],
  { lane: "int", first_position: "int", last_position: "int", last_sequence: "int" },
);
// A range that a filled gap has extended has the rows of a later one among its own.
const firstRow = (status: string): string =>
  `SELECT position FROM (SELECT position FROM inbox WHERE ${status} AND lane = ?1 AND position BETWEEN ?2 AND ?3
     AND sequence BETWEEN ?4 AND ?5 AND instr(message_id, ?6) = 1 ORDER BY position LIMIT 1)`;
const selectRowsFrom = sql(
  `${firstRow("status < 4")} UNION ALL ${firstRow("status > 1 AND status = 4")}`,
  ["int", "int", "int", "int", "int", "text"],
  { position: "int" },
);
const selectAllNewest = sql(
  "SELECT peer, epoch, newest FROM inbox_ranges CROSS JOIN inbox_lanes l ON l.id = lane",
  [],
  {
    peer: "text",
    epoch: "text",
    newest: "blob",
  },
);

type StoredRange = RowOf<typeof selectRange>;

/**
 * What the ranges say of a message. A `twin` has the epoch and the sequence of one that has come, and is another
 * message: its sender is a copy of a running machine.
 */
export type RangeVerdict = "unknown" | "repeat" | "twin";

/** One lane's ranges, for the length of one transaction. */
export class SeenRanges {
  #epoch = "";
  /** The last range of `#epoch`. Nearly every message is beyond it, and needs no other look. */
  #last: StoredRange | undefined;
  #opened: { range: StoredRange; entries: readonly IdEntry[] } | undefined;

  constructor(private readonly reader: Reader, private readonly lane: number) {}

  /** True if a range has this id's epoch and sequence. It is quicker than `verdictOn`, and takes a twin for a repeat. */
  covers(id: string): boolean {
    const sequence = sequenceOf(id);
    return sequence > 0 && this.#rangeAround(id, sequence) !== undefined;
  }

  /** Looks a message up by its id. */
  verdictOn({ id, series, sequence: stated, liveFrom }: MessageLabel): RangeVerdict {
    const sequence = series === undefined ? sequenceOf(id) : stated;
    const range = sequence > 0 ? this.#rangeAround(series ?? id, sequence) : undefined;
    if (!range) return "unknown";
    const newest = this.#newestOf(range);
    if (sequence >= (newest[0]?.sequence ?? Infinity)) {
      return stampAt(newest, sequence) === stampOf(id) ? "repeat" : "twin";
    }
    return liveFrom !== undefined && sequence < range.finished_below ? "twin" : "repeat";
  }

  #rangeAround(series: string, sequence: number): StoredRange | undefined {
    if (this.#epoch === "" || !series.startsWith(this.#epoch)) {
      this.#epoch = epochOf(series);
      this.#last = this.reader.get(selectRange, this.lane, this.#epoch, MAX_SEQUENCE);
    }
    const last = this.#last;
    if (!last || sequence > last.last_sequence) return undefined;
    if (sequence >= last.first_sequence) return last;
    const range = this.reader.get(selectRange, this.lane, this.#epoch, sequence);
    return range && sequence <= range.last_sequence ? range : undefined;
  }

  #newestOf(range: StoredRange): readonly IdEntry[] {
    if (this.#opened?.range !== range) this.#opened = { range, entries: unpackIds(range.newest) };
    return this.#opened.entries;
  }
}

/** The stamp that goes with a sequence, among entries in the order of their sequences. */
function stampAt(entries: readonly IdEntry[], sequence: number): number | undefined {
  let low = 0;
  for (let high = entries.length; low < high;) {
    const middle = (low + high) >> 1;
    if (entries[middle]!.sequence < sequence) low = middle + 1;
    else high = middle;
  }
  return entries[low]?.sequence === sequence ? entries[low]!.stamp : undefined;
}

/** Where a lane's new messages were put. */
export interface Placement {
  readonly lane: number;
  /** Of the first message. The others follow it. */
  readonly position: number;
  readonly tick: number;
}

/** Adds to the ranges those of a lane's new messages that name the one before them. */
export function extendRanges(tx: Transaction, messages: readonly MessageLabel[], placement: Placement): void {
  let start = 0;
  for (let end = 1; end <= messages.length; end++) {
    if (end < messages.length && followsInLane(messages[end - 1]!, messages[end]!)) continue;
    if (messages[start]!.previous !== undefined) {
      addChain(tx, messages.slice(start, end), { ...placement, position: placement.position + start });
    }
    start = end;
  }
}

/** The keys of the rows that may hold the message with this id, if a range has it. */
export function rowsInRanges(reader: Reader, id: string): number[] {
  const epoch = epochOf(id);
  const sequence = sequenceOf(id);
  if (sequence === 0) return [];
  return reader.all(selectRangesAround, epoch, sequence).flatMap((
    { lane, first_position, last_position, last_sequence },
  ) =>
    reader.all(selectRowsFrom, lane, first_position, last_position, sequence, last_sequence, epoch).map((
      { position },
    ) => position)
  );
}

/** The whole ids that the ranges have, a range at a time: those that a sender may be about to repeat. */
export function* newestIds(reader: Reader): Generator<SeenId[]> {
  for (const { peer, epoch, newest } of reader.all(selectAllNewest)) {
    yield unpackIds(newest).map(({ sequence, stamp }) => ({
      peer,
      id: idInSeries(seriesWithStamp(epoch, stamp), sequence),
      sequence,
    }));
  }
}

function addChain(tx: Transaction, chain: readonly MessageLabel[], { lane, position, tick }: Placement): void {
  const first = chain[0]!;
  const last = chain.at(-1)!;
  const epoch = epochOf(first.id);
  // The same look as `SeenRanges` has just had, whose answer a database across a network still knows.
  const newestRange = tx.get(selectRange, lane, epoch, MAX_SEQUENCE);
  const isEarlier = newestRange && newestRange.first_sequence > first.sequence;
  const before = isEarlier ? tx.get(selectRange, lane, epoch, first.sequence) : newestRange;
  const extended = before?.last_sequence === first.previous ? before : undefined;
  const finishedBelow = Math.max(extended?.finished_below ?? 0, last.liveFrom ?? 0);
  const newest = newestAfter(extended, idEntriesOf(chain.slice(-NEWEST.max)), finishedBelow);
  const firstSequence = extended?.first_sequence ?? first.sequence;
  const lastPosition = position + chain.length - 1;
  tx.queue(saveRange, lane, epoch, firstSequence, last.sequence, position, lastPosition, tick, finishedBelow, newest);
}

function newestAfter(range: StoredRange | undefined, added: readonly IdEntry[], finishedBelow: number): Uint8Array {
  // Trimming reads the whole list, so in a flood it is left until the list is long.
  const isFlood = added.length >= NEWEST.min && added.length < NEWEST.max;
  if (range && isFlood && range.newest.length < NEWEST.untrimmedBytes) {
    return concat([range.newest, packIds(added, range.last_sequence)]);
  }
  const entries = (range ? unpackIds(range.newest) : []).concat(added);
  const unfinished = entries.length - entries.findLastIndex(({ sequence }) => sequence < finishedBelow) - 1;
  return packIds(entries.slice(-Math.min(NEWEST.max, Math.max(NEWEST.min, unfinished))));
}
