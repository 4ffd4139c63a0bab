import { MIB } from "../../base/bytes/bytes.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Outgoing } from "../../base/message/delivery.ts";
import { idInSeries } from "../../base/message/message_id.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_table.ts";
import { unpackContents } from "../table/runs.ts";

const MAX_BYTES = 4 * MIB;
// Short, since a purge does not reach what is held here.
const MAX_AGE_MS = 250;

/** A row that is not large and never expires, as it was before its seal. */
export interface FreshRow {
  /** The sequence of the message before it in its lane. */
  readonly after: number;
  /** Of its last message. */
  readonly sequence: number;
  readonly span: number;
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

  offer(lane: number, rows: FreshRow[]): void {
    this.#forgetOld();
    const bytes = bytesOf(rows);
    if (this.#bytes + bytes > MAX_BYTES) return;
    this.#bytes += bytes;
    this.#commits.push({ lane, rows, committedMs: this.clock.monotonicMs() });
  }

  /** Whole rows only. Empty unless the one that comes right after `after` is here, and fits. */
  take(lane: number, after: number, maxMessages: number, maxBytes: number): Outgoing[] {
    this.#forgetOld();
    const taken: Outgoing[] = [];
    for (const commit of this.#commits) {
      if (commit.lane !== lane) continue;
      for (const row of commit.rows) {
        if (row.after !== after) break;
        maxBytes -= row.packed.length + ROW_OVERHEAD_BYTES;
        if (taken.length + row.span > maxMessages || maxBytes < 0) break;
        unpack(row, taken);
        after = row.sequence;
      }
    }
    if (taken.length > 0) this.forget(lane, after);
    return taken;
  }

  /** Once a message has been handed out, only its row knows whether it may be sent again. */
  forget(lane: number, throughSequence: number): void {
    for (const commit of this.#commits) {
      if (commit.lane !== lane) continue;
      const kept = commit.rows.findIndex(({ sequence, span }) => sequence - span >= throughSequence);
      this.#bytes -= bytesOf(commit.rows.splice(0, kept < 0 ? commit.rows.length : kept));
    }
    this.#commits = this.#commits.filter(({ rows }) => rows.length > 0);
  }

  #forgetOld(): void {
    const oldestMs = this.clock.monotonicMs() - MAX_AGE_MS;
    while (this.#commits[0] && this.#commits[0].committedMs < oldestMs) {
      this.#bytes -= bytesOf(this.#commits.shift()!.rows);
    }
  }
}

function unpack({ sequence: last, span, series, createdAt, packed }: FreshRow, into: Outgoing[]): void {
  let sequence = last - span;
  for (const content of unpackContents(packed, span)) {
    const id = idInSeries(series, ++sequence);
    into.push({ id, sequence, series, attempt: 1, enqueuedAt: createdAt, ttlMs: undefined, content, large: undefined });
  }
}

function bytesOf(rows: readonly FreshRow[]): number {
  return rows.reduce((sum, { packed }) => sum + packed.length + ROW_OVERHEAD_BYTES, 0);
}
