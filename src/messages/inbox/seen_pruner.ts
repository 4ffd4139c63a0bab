import { DAY_MS } from "../../base/text/units.ts";
import type { Database } from "../../store/database.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { noteForgottenEarly } from "../forgotten_early.ts";

const KEEP_MS = 7 * DAY_MS;
const SWEEP_EVERY_MS = DAY_MS / 4;
const SWEEP_PAGE = 2000;
// What a listed id takes.
const ID_BYTES = 64;
// Beyond this many, ids go after their week even if their sender has not let go of them.
const MAX_LISTED = 4_000_000;
// One expired dead letter keeps a sender from letting go of any later id. So of its old ranges, only this many of the
// lowest and of the highest are kept: those near the dead letter, and those that may still be waiting.
const UNRELEASED_RANGES = 2000;
// Counting the ids reads them all, so it may take only a small part of the time.
const RECOUNT = { minMs: 1000, timesItsCost: 100 };

class SeenTable {
  readonly selectPageEnd;
  readonly deleteOld;

  /** An id is also how a message is found in the inbox, so it stays while a row there `isItsRow`. */
  constructor(table: string, isItsRow: string) {
    this.selectPageEnd = sql(
      `SELECT max(message_id) AS last FROM (
         SELECT message_id FROM ${table} WHERE peer = ? AND message_id > ? ORDER BY message_id LIMIT ${SWEEP_PAGE})`,
      ["text", "text"],
      { last: "text?" },
    );
    this.deleteOld = sql(
      `DELETE FROM ${table} AS s WHERE peer = ? AND message_id > ? AND message_id <= ? AND sequence < ? AND seen_tick < ?
         AND NOT EXISTS (SELECT 1 FROM inbox WHERE ${isItsRow})`,
      ["text", "text", "text", "int", "int"],
    );
  }
}

const TABLES = [
  new SeenTable("inbox_seen", "position = s.position AND message_id = s.message_id"),
  new SeenTable(
    "inbox_seen_runs",
    "position BETWEEN s.position - s.span + 1 AND s.position AND substr(message_id, 1, 24) = substr(s.message_id, 1, 24)",
  ),
];

const hasRowsInRange = (status: string): string =>
  `EXISTS (SELECT 1 FROM inbox WHERE ${status} AND lane = r.lane AND position BETWEEN first_position AND r.last_position)`;
const IS_OLD_RANGE = `lane IN (SELECT id FROM inbox_lanes WHERE peer = ?1) AND seen_tick < ?2
  AND NOT ${hasRowsInRange("status < 4")} AND NOT ${hasRowsInRange("status > 1 AND status = 4")}`;
const deleteOldRanges = sql(
  `DELETE FROM inbox_ranges AS r WHERE ${IS_OLD_RANGE} AND last_sequence < ?3`,
  ["text", "int", "int"],
);
const rankedSequence = (order: string): string =>
  `(SELECT last_sequence FROM inbox_ranges WHERE lane IN (SELECT id FROM inbox_lanes WHERE peer = ?1)
    ORDER BY last_sequence ${order} LIMIT 1 OFFSET ${UNRELEASED_RANGES})`;
const deleteExcessRanges = sql(
  `DELETE FROM inbox_ranges AS r
   WHERE ${IS_OLD_RANGE} AND last_sequence BETWEEN ${rankedSequence("ASC")} AND ${rankedSequence("DESC")}`,
  ["text", "int"],
);
const totalsOf = (table: string): string =>
  `SELECT peer, count(*) AS count, min(seen_tick) AS oldest, max(seen_tick) AS newest FROM ${table} GROUP BY peer`;
const selectListed = sql(
  `SELECT peer, sum(count) AS count, min(oldest) AS oldest, max(newest) AS newest
   FROM (${totalsOf("inbox_seen")} UNION ALL ${totalsOf("inbox_seen_runs")}) GROUP BY peer`,
  [],
  { peer: "text", count: "int", oldest: "int", newest: "int" },
);

/** One pass over a peer's ids. It forgets those below a sequence that came before a time. */
interface Sweep {
  readonly belowSequence: number;
  readonly beforeTick: number;
  /** True if it forgets ids that are due to be kept. */
  readonly isEarly: boolean;
  /** In `TABLES`. */
  table: number;
  afterId: string;
}

/**
 * Forgets an id when it is a week old and its sender has since said that it no longer holds the message. Ids that are
 * listed one by one also give way, the oldest first, when they pass their bound.
 */
export class SeenPruner {
  readonly #due = new Map<string, Sweep>();
  readonly #startedTick = new Map<string, number>();
  #recountAtMs = -Infinity;
  #countedTick: number;

  constructor(private readonly db: Database) {
    this.#countedTick = db.steady.now();
  }

  get hasWork(): boolean {
    return this.#due.size > 0;
  }

  /** Notes that a peer will not send anything below this sequence again. */
  release(peer: string, heldFrom: number): void {
    const nowTick = this.db.steady.now();
    if (nowTick < KEEP_MS || this.#due.has(peer)) return;
    if (nowTick - (this.#startedTick.get(peer) ?? -Infinity) < SWEEP_EVERY_MS) return;
    this.#startedTick.set(peer, nowTick);
    this.#due.set(peer, {
      belowSequence: heldFrom,
      beforeTick: nowTick - KEEP_MS,
      isEarly: false,
      table: 0,
      afterId: "",
    });
  }

  /** Plans sweeps of the peers that have more than their part of the ids' bound. */
  checkBound(reader: Reader): void {
    const { clock, steady, space } = this.db;
    const startedMs = clock.monotonicMs();
    const nowTick = steady.now();
    const isFull = space.isNearlyFull();
    if (isFull ? startedMs < this.#recountAtMs : nowTick - this.#countedTick < SWEEP_EVERY_MS) return;
    const peers = reader.all(selectListed);
    this.#countedTick = nowTick;
    this.#recountAtMs = startedMs + Math.max(RECOUNT.minMs, RECOUNT.timesItsCost * (clock.monotonicMs() - startedMs));

    const limit = isFull ? space.bookkeepingShareBytes / ID_BYTES : MAX_LISTED;
    if (peers.reduce((sum, { count }) => sum + count, 0) <= limit) return;
    const part = limit / peers.length;
    for (const { peer, count, oldest, newest } of peers.filter(({ count }) => count > part)) {
      const shareTick = Math.ceil(newest - (newest - oldest) * part / count);
      const beforeTick = isFull ? shareTick : Math.min(shareTick, nowTick - KEEP_MS);
      this.#due.set(peer, { belowSequence: Number.MAX_SAFE_INTEGER, beforeTick, isEarly: true, table: 0, afterId: "" });
    }
  }

  /** Sweeps one page. An index by age would double what every message writes. */
  step(tx: Transaction): void {
    const [peer, sweep] = this.#due.entries().next().value ?? [];
    if (peer === undefined || !sweep) return;
    const { belowSequence, beforeTick, isEarly, afterId } = sweep;
    const table = TABLES[sweep.table];
    if (!table) {
      if (!isEarly) {
        tx.run(deleteOldRanges, peer, beforeTick, belowSequence);
        tx.run(deleteExcessRanges, peer, beforeTick);
      }
      this.#due.delete(peer);
      return;
    }
    const { last } = tx.get(table.selectPageEnd, peer, afterId)!;
    sweep.afterId = last ?? "";
    if (last === null) {
      sweep.table++;
      return;
    }
    const count = tx.run(table.deleteOld, peer, afterId, last, belowSequence, beforeTick);
    if (isEarly) noteForgottenEarly(tx, { what: "ids", count }, this.db.steady.now());
  }
}
