import { discard } from "../../base/bytes/pool.ts";
import { StoreError } from "../../base/errors.ts";
import { MAX_INLINE_BYTES, type Outgoing } from "../../base/message/delivery.ts";
import { sequenceOf } from "../../base/message/message_id.ts";
import { type RowOf, sql } from "../../store/sql.ts";
import { OPENED_BYTES } from "../table/compressed_runs.ts";
import { unlessDamaged } from "../table/damage.ts";
import { keysIn, type LaneRange, rangeAfter } from "../table/keys.ts";
import { membersOf } from "../table/members.ts";
import { EXTENT, FIRST_KEY, ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import { MAX_RUN_BYTES, MAX_SPAN } from "../table/runs.ts";
import type { OutboxContext } from "./context.ts";
import type { PageRequest } from "./page_request.ts";

const MAX_PAGE_MESSAGES = 1000;
const MAX_ROWS_A_READ = 256;

// A long row is left out until it is known to fit the page.
const selectNext = sql(
  `SELECT ${FIRST_KEY.outbox} AS first, sequence AS key, sequence, message_id, span, size, sizes, members, previous, sends,
     created_at, expires_tick, retry_tick, spool, ${OPENED_BYTES} AS length,
     iif(length(sealed) <= ?, sealed, NULL) AS sealed
   FROM outbox WHERE lane = ? AND status < 4 AND sequence > ? ORDER BY sequence LIMIT ? + 0`,
  ["int", "int", "int", "int"],
  {
    ...EXTENT,
    sequence: "int",
    message_id: "text",
    size: "int",
    sizes: "blob?",
    previous: "int?",
    sends: "int",
    created_at: "int",
    expires_tick: "int?",
    retry_tick: "int?",
    spool: "text?",
    length: "int",
    sealed: "blob?",
  },
);

type WaitingRow = RowOf<typeof selectNext>;

/** A page, and the messages that it passed over. Those must be dead letters on disk before the page is sent. */
export interface ScannedPage {
  readonly messages: Outgoing[];
  waitMs?: number;
  hasMore?: boolean;
  readonly expired: LaneRange[];
  readonly damaged: LaneRange[];
}

/** Reads and opens pages of one peer's waiting rows. */
export class PageScanner {
  #rowsTaken = 0;

  constructor(private readonly context: OutboxContext) {}

  scan(request: PageRequest): ScannedPage {
    const { lane, afterSequence } = request;
    const nowTick = this.context.store.db.steady.now();
    const page: ScannedPage = { messages: [], expired: [], damaged: [] };
    const left = { count: Math.min(request.maxMessages, MAX_PAGE_MESSAGES), bytes: request.maxBytes };
    // The ACK of a part of a run has to split it, so only a small page ends inside one.
    const mayCutRuns = left.count < MAX_SPAN || left.bytes < MAX_RUN_BYTES;
    let isFirst = true;
    for (const row of this.#rowsAfter(lane.id, afterSequence)) {
      const count = row.first > afterSequence ? row.span : keysIn([row], afterSequence, row.span).length;
      const range = rangeAfter({ lane: lane.id, first: row.first, key: row.key }, afterSequence);
      const isLarge = row.spool !== null && row.size > MAX_INLINE_BYTES;
      const sharedBytes = row.spool === null || isLarge ? 0 : row.size;
      let bytes = row.length * count / row.span + sharedBytes + ROW_OVERHEAD_BYTES;
      const takesPart = isFirst || (mayCutRuns && count > 1 && page.messages.length < count);
      if (count > left.count || bytes > left.bytes) page.hasMore = true;
      if ((page.hasMore && !takesPart) || (isLarge && !isFirst)) break;
      if (row.expires_tick !== null && row.expires_tick <= nowTick) {
        page.expired.push(range);
      } else if (row.retry_tick !== null && row.retry_tick > nowTick) {
        page.waitMs = Math.min(row.retry_tick, row.expires_tick ?? Infinity) - nowTick;
        break;
      } else {
        const opened = unlessDamaged(() => this.#open(request, row, nowTick))?.slice(-count);
        // Only now is the size of a compressed run known.
        bytes = Math.max(bytes, opened?.reduce((sum, { content }) => sum + content.length, 0) ?? 0);
        if (bytes > left.bytes) page.hasMore = true;
        if (!opened) page.damaged.push(range);
        else if (!page.hasMore) page.messages.push(...opened);
        else if (takesPart) {
          page.messages.push(...opened.slice(0, Math.max(Number(isFirst), countThatFit(opened, left))));
        }
      }
      left.count -= count;
      left.bytes -= bytes;
      isFirst = false;
      if (page.hasMore || left.count <= 0 || left.bytes <= 0 || isLarge) break;
    }
    return page;
  }

  /** Reading rows in bulk is cheaper, and reading too many is a waste, so it goes by what the last page took. */
  *#rowsAfter(lane: number, after: number): Generator<WaitingRow> {
    const { reader, eagerBytes } = this.context.store.db;
    let limit = Math.min(this.#rowsTaken + 1, MAX_ROWS_A_READ);
    this.#rowsTaken = 0;
    for (;; limit = Math.min(2 * limit, MAX_ROWS_A_READ)) {
      const rows = reader.all(selectNext, eagerBytes, lane, after, limit);
      for (const row of rows) {
        yield row;
        this.#rowsTaken++;
      }
      if (rows.length < limit) return;
      after = rows.at(-1)!.sequence;
    }
  }

  #open({ lane: { peer, channel }, liveFrom: floor }: PageRequest, row: WaitingRow, nowTick: number): Outgoing[] {
    const { table, epoch, store: { db, spool } } = this.context;
    const { message_id, span, members: list } = row;
    const sealed = row.sealed ?? db.reader.get(table.statements.selectSealed, row.key)!.sealed;
    const large = row.spool === null ? undefined : spool.open(db.reader, row.spool);
    const contents = table.seals.open({ peer, channel, message_id, span, members: list }, sealed);
    discard(sealed);
    const members = membersOf(row);
    // The seal is bound to the id and the members, and so vouches for the sequences if they agree.
    if (span > 1 && (sequenceOf(message_id) !== row.key || members[0]!.sequence !== row.first)) {
      throw new StoreError("serialization", "A run's sequences do not match its ids.");
    }
    const ttlMs = row.expires_tick === null ? undefined : row.expires_tick - nowTick;
    const attempt = row.sends + 1;
    const isOwn = epoch.includes(message_id);
    return members.map(({ id, sequence, series, laterMs = 0 }, index) => {
      const previous = row.previous === null ? undefined : members[index - 1]?.sequence ?? row.previous;
      const liveFrom = isOwn && sequence >= floor ? floor : undefined;
      const enqueuedAt = row.created_at + laterMs;
      return { id, sequence, series, previous, liveFrom, attempt, enqueuedAt, ttlMs, content: contents[index]!, large };
    });
  }
}

function countThatFit(messages: readonly Outgoing[], left: { count: number; bytes: number }): number {
  let bytes = 0;
  for (const [index, { content }] of messages.entries()) {
    bytes += content.length;
    if (bytes > left.bytes || index >= left.count) return index;
  }
  return messages.length;
}
