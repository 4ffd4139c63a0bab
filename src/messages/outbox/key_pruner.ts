import { DAY_MS } from "../../base/text/units.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { noteForgottenEarly } from "../forgotten_early.ts";
import type { MessageTable } from "../table/message_table.ts";
import { heldGroupSends } from "./groups/group_records.ts";

const KEEP_MS = 7 * DAY_MS;
const PAGE = 1000;
// What a key takes, with its index.
const KEY_BYTES = 110;
// Counting the keys reads them all, and a full store may refuse thousands of requests a second.
const RECOUNT_MS = 1000;

const selectPage = sql(
  `SELECT sequence, created_tick FROM idempotency_keys WHERE sequence > ? ORDER BY sequence LIMIT ${PAGE}`,
  ["int"],
  { sequence: "int", created_tick: "int" },
);
const countKeys = sql("SELECT count(*) AS count FROM idempotency_keys", [], { count: "int" });
const deleteKey = sql("DELETE FROM idempotency_keys WHERE sequence = ?", ["int"]);

/** Forgets idempotency keys whose messages have left: after a week, or sooner if they crowd messages out. */
export class KeyPruner {
  #after = 0;
  #recountAtMs = -Infinity;

  constructor(private readonly db: Database, private readonly table: MessageTable) {}

  /** Forgets a page of old keys. True if more may be left. */
  prune(tx: Transaction): boolean {
    const oldTick = this.db.steady.now() - KEEP_MS;
    const old = tx.all(selectPage, this.#after).filter(({ created_tick }) => created_tick < oldTick);
    this.#forget(tx, old);
    this.#after = old.length === PAGE ? old.at(-1)!.sequence : 0;
    return this.#after > 0;
  }

  /** In a full store: forgets some of the oldest keys if they take more than their share. True if it did. */
  giveWay(tx: Transaction): boolean {
    const { clock, space, steady } = this.db;
    if (clock.monotonicMs() < this.#recountAtMs) return false;
    const excess = tx.get(countKeys)!.count - Math.floor(space.bookkeepingShareBytes / KEY_BYTES);
    let count = 0;
    let after = 0;
    for (let pages = 0; count < excess && pages < 10; pages++) {
      const page = tx.all(selectPage, after).slice(0, excess - count);
      if (page.length === 0) break;
      count += this.#forget(tx, page);
      after = page.at(-1)!.sequence;
    }
    if (count === 0) this.#recountAtMs = clock.monotonicMs() + RECOUNT_MS;
    noteForgottenEarly(tx, { what: "idempotency_keys", count }, steady.now());
    return count > 0;
  }

  /** A key stays while its message is in the outbox, or any member's of a send to a group. */
  #forget(tx: Transaction, keys: readonly { sequence: number }[]): number {
    const sequences = keys.map(({ sequence }) => sequence);
    const held = new Set(this.table.messages(tx, sequences).map(({ key }) => key));
    if (keys.length > 0) { for (const first of heldGroupSends(tx, sequences[0]!, sequences.at(-1)!)) held.add(first); }
    const unheld = sequences.filter((sequence) => !held.has(sequence));
    for (const sequence of unheld) tx.run(deleteKey, sequence);
    return unheld.length;
  }
}
