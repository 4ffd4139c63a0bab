import { DAY_MS } from "../base/units.ts";
import type { SteadyClock } from "../store/steady_clock.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";

const KEEP_MS = 7 * DAY_MS;
const SWEEP_EVERY_MS = DAY_MS / 4;
const SWEEP_PAGE = 2000;
const ASCII = /^[ -~]*$/;

const selectSeen = sql("SELECT position FROM inbox_seen WHERE peer = ? AND message_id = ?", ["text", "text"], {
  position: "int",
});
const selectRepeats = sql(
  "SELECT message_id FROM inbox_seen WHERE peer = ? AND message_id IN (SELECT value FROM json_each(?))",
  ["text", "text"],
  { message_id: "text" },
);
const selectBetween = sql(
  "SELECT position FROM inbox_seen WHERE peer = ? AND message_id BETWEEN ? AND ? LIMIT 1",
  ["text", "text", "text"],
  { position: "int" },
);
const insertSeen = sql(
  "INSERT INTO inbox_seen SELECT ?, message_id, sequence, position, created_tick FROM inbox WHERE position > ?",
  ["text", "int"],
);
const selectPageEnd = sql(
  `SELECT max(message_id) AS last FROM (
     SELECT message_id FROM inbox_seen WHERE peer = ? AND message_id > ? ORDER BY message_id LIMIT ${SWEEP_PAGE})`,
  ["text", "text"],
  { last: "text?" },
);
const deleteOld = sql(
  `DELETE FROM inbox_seen AS s WHERE peer = ? AND message_id > ? AND message_id <= ? AND sequence < ? AND seen_tick < ?
     AND NOT EXISTS (SELECT 1 FROM inbox WHERE position = s.position AND message_id = s.message_id)`,
  ["text", "text", "text", "int", "int"],
);

export function hasSeen(reader: Reader, peer: string, id: string): boolean {
  // The driver would cut the id at a NUL, and find another.
  return !id.includes("\0") && reader.get(selectSeen, peer, id) !== undefined;
}

/** Those of these valid ids that this peer has delivered before. */
export function seenAmong(reader: Reader, peer: string, ids: readonly string[]): Set<string> {
  // A Stowline's ids ascend, so one look shows that nothing among them is known. For ASCII, SQLite's order is ours.
  const ascending = ids.every((id, index) => (index === 0 || id > ids[index - 1]!) && ASCII.test(id));
  if (ids.length === 0 || (ascending && !reader.get(selectBetween, peer, ids[0]!, ids.at(-1)!))) return new Set();
  return new Set(reader.all(selectRepeats, peer, JSON.stringify(ids)).map(({ message_id }) => message_id));
}

/** Remembers the ids of the inbox's rows beyond this position, which are all this peer's. */
export function markSeen(tx: Transaction, peer: string, afterPosition: number): void {
  tx.run(insertSeen, peer, afterPosition);
}

interface Sweep {
  readonly heldFrom: number;
  readonly beforeTick: number;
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
    this.#due.set(peer, { heldFrom, beforeTick: nowTick - KEEP_MS, afterId: "" });
  }

  /** Sweeps one page. An index by age would double what every message writes. */
  step(tx: Transaction): void {
    const [peer, sweep] = this.#due.entries().next().value ?? [];
    if (peer === undefined || !sweep) return;
    const { last } = tx.get(selectPageEnd, peer, sweep.afterId)!;
    if (last === null) return void this.#due.delete(peer);
    tx.run(deleteOld, peer, sweep.afterId, last, sweep.heldFrom, sweep.beforeTick);
    sweep.afterId = last;
  }
}
