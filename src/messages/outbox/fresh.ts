import { MIB } from "../../base/bytes/bytes.ts";
import type { Outgoing, OutgoingPage } from "../../base/message/delivery.ts";
import { idInSeries } from "../../base/message/message_id.ts";
import type { Clock } from "../../base/time/clock.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import { unpackContents } from "../table/runs.ts";
import type { PageRequest } from "./page_request.ts";

/** The most that is kept in memory. */
export const MAX_FRESH_BYTES = 4 * MIB;
// Short, since a purge does not reach what is held here.
const MAX_AGE_MS = 250;

/** A row that is not large and never expires, as it was before its seal. */
export interface FreshRow {
  /** The sequence of the message before it in its lane. */
  readonly previous: number;
  readonly sequences: readonly number[];
  readonly series: string;
  readonly createdAt: number;
  readonly packed: Uint8Array;
}

interface Commit {
  readonly lane: number;
  readonly committedMs: number;
  readonly rows: FreshRow[];
}

/** Rows that were committed a moment ago, so that a tunnel which is keeping up need not read and open them again. */
export class FreshMessages {
  /** The oldest first. */
  #commits: Commit[] = [];
  #bytes = 0;

  constructor(private readonly clock: Clock) {}

  /** Keeps a commit's rows of one lane, if there is room. */
  offer(lane: number, rows: FreshRow[]): void {
    this.#forgetOld();
    const bytes = bytesOf(rows);
    if (this.#bytes + bytes > MAX_FRESH_BYTES) return;
    this.#bytes += bytes;
    this.#commits.push({ lane, rows, committedMs: this.clock.monotonicMs() });
  }

  /** A page of whole rows. Empty unless the row that comes next in the lane is here, and fits. */
  take({ lane: { id: lane }, afterSequence, maxMessages, maxBytes, liveFrom }: PageRequest): OutgoingPage {
    this.#forgetOld();
    const taken: Outgoing[] = [];
    let after = afterSequence;
    let bytes = 0;
    let hasMore = false;
    for (const commit of this.#commits) {
      if (commit.lane !== lane) continue;
      for (const row of commit.rows) {
        if (row.previous !== after) break;
        bytes += row.packed.length + ROW_OVERHEAD_BYTES;
        hasMore = taken.length + row.sequences.length > maxMessages || bytes > maxBytes;
        if (hasMore) break;
        unpack(row, liveFrom, taken);
        after = row.sequences.at(-1)!;
      }
    }
    if (taken.length > 0) this.forget(lane, after);
    return { messages: taken, hasMore, isFresh: true };
  }

  /** Drops rows that have been handed out: from then on only the store knows whether they may be sent again. */
  forget(lane: number, throughSequence: number): void {
    for (const commit of this.#commits) {
      if (commit.lane !== lane) continue;
      const kept = commit.rows.findIndex(({ sequences }) => sequences[0]! > throughSequence);
      this.#bytes -= bytesOf(commit.rows.splice(0, kept < 0 ? commit.rows.length : kept));
    }
    this.#commits = this.#commits.filter(({ rows }) => rows.length > 0);
  }

  clear(): void {
    this.#commits = [];
    this.#bytes = 0;
  }

  #forgetOld(): void {
    const oldestMs = this.clock.monotonicMs() - MAX_AGE_MS;
    while (this.#commits[0] && this.#commits[0].committedMs < oldestMs) {
      this.#bytes -= bytesOf(this.#commits.shift()!.rows);
    }
  }
}

function unpack(row: FreshRow, floor: number, into: Outgoing[]): void {
  const { sequences, series, createdAt: enqueuedAt } = row;
  let { previous } = row;
  unpackContents(row.packed, sequences.length).forEach((content, index) => {
    const sequence = sequences[index]!;
    const id = idInSeries(series, sequence);
    const liveFrom = sequence >= floor ? floor : undefined;
    // The same fields in the same order as from a row, so that V8 sees one shape.
    into.push({
      id,
      sequence,
      series,
      previous,
      liveFrom,
      attempt: 1,
      enqueuedAt,
      ttlMs: undefined,
      content,
      large: undefined,
    });
    previous = sequence;
  });
}

function bytesOf(rows: readonly FreshRow[]): number {
  return rows.reduce((sum, { packed }) => sum + packed.length + ROW_OVERHEAD_BYTES, 0);
}
