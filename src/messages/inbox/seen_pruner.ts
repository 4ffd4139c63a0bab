import { DAY_MS } from "../../base/text/units.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { SteadyClock } from "../../store/steady_clock.ts";

const KEEP_MS = 7 * DAY_MS;
const SWEEP_EVERY_MS = DAY_MS / 4;
const SWEEP_PAGE = 2000;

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

interface Sweep {
  readonly heldFrom: number;
  readonly beforeTick: number;
  /** In `TABLES`. */
  table: number;
  afterId: string;
}

/** Forgets an id only when it is a week old and its sender has since said that it no longer holds the message. */
export class SeenPruner {
  readonly #due = new Map<string, Sweep>();
  readonly #startedTick = new Map<string, number>();

  constructor(private readonly steady: SteadyClock) {}

  get hasWork(): boolean {
    return this.#due.size > 0;
  }

  release(peer: string, heldFrom: number): void {
    const nowTick = this.steady.now();
    if (nowTick < KEEP_MS || this.#due.has(peer)) return;
    if (nowTick - (this.#startedTick.get(peer) ?? -Infinity) < SWEEP_EVERY_MS) return;
    this.#startedTick.set(peer, nowTick);
    this.#due.set(peer, { heldFrom, beforeTick: nowTick - KEEP_MS, table: 0, afterId: "" });
  }

  /** Sweeps one page. An index by age would double what every message writes. */
  step(tx: Transaction): void {
    const [peer, sweep] = this.#due.entries().next().value ?? [];
    if (peer === undefined || !sweep) return;
    const { selectPageEnd, deleteOld } = TABLES[sweep.table]!;
    const { last } = tx.get(selectPageEnd, peer, sweep.afterId)!;
    if (last !== null) tx.run(deleteOld, peer, sweep.afterId, last, sweep.heldFrom, sweep.beforeTick);
    else if (++sweep.table === TABLES.length) this.#due.delete(peer);
    sweep.afterId = last ?? "";
  }
}
