import type { Cancel } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { MessageTable } from "../table/message_table.ts";

// Most messages are answered sooner than this, and are never written as in flight.
const SAVE_AFTER_MS = 500;

const selectInFlight = sql(
  "SELECT in_flight AS count, sent_through AS through FROM outbox_lanes WHERE id = ?",
  ["int"],
  {
    count: "int",
    through: "int",
  },
);
const updateInFlight = sql(
  "UPDATE outbox_lanes SET in_flight = ?2, sent_through = ?3 WHERE id = ?1 AND (in_flight, sent_through) <> (?2, ?3)",
  ["int", "int", "int"],
);
const selectLanesInFlight = sql("SELECT id, peer, sent_through FROM outbox_lanes WHERE in_flight > 0", [], {
  id: "int",
  peer: "text",
  sent_through: "int",
});
const countLostSends = sql("UPDATE outbox SET sends = sends + 1 WHERE lane = ? AND status < 4 AND sequence <= ?", [
  "int",
  "int",
]);

/** A lane's waiting messages up to the sequence `through` are in flight. */
export interface InFlightRange {
  readonly count: number;
  readonly through: number;
}

const NONE_IN_FLIGHT: InFlightRange = { count: 0, through: 0 };

/**
 * What is in flight. The truth is in the memory of the process that sends: after a crash nothing is, whatever the disk
 * says. It is saved only so that commands beside the node can show it.
 */
export class InFlightRanges {
  readonly #own = new Map<number, InFlightRange>();
  readonly #unsaved = new Set<number>();
  #cancelSave: Cancel | undefined;

  constructor(private readonly db: Database) {}

  /** Sets what a lane has in flight. */
  note(lane: number, count: number, through: number): void {
    this.#own.set(lane, count > 0 ? { count, through } : NONE_IN_FLIGHT);
    this.#unsaved.add(lane);
    this.#cancelSave ??= this.db.clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  /** What a lane has in flight. */
  of(lane: number): InFlightRange {
    return this.#own.get(lane) ?? this.db.reader.get(selectInFlight, lane) ?? NONE_IN_FLIGHT;
  }

  /** Returns to pending whatever was in flight at a node that has died. */
  recover(tx: Transaction, table: MessageTable): void {
    for (const { id, peer, sent_through: last } of tx.all(selectLanesInFlight)) {
      if (this.#own.has(id) || this.db.membership?.peersElsewhere(tx, peer).size) continue;
      const row = tx.get(table.statements.selectWaiting, id, last);
      if (row && row.first <= last) table.splitRange(tx, { lane: id, first: row.first, last }, Infinity);
      tx.run(countLostSends, id, last);
      tx.run(updateInFlight, id, 0, 0);
    }
  }

  /** Writes what has changed since the last call. */
  async save(): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const lanes = [...this.#unsaved];
    this.#unsaved.clear();
    if (lanes.length === 0) return;
    // Only a display is at stake, and the lane's next change writes it again.
    await this.db.write((tx) => {
      for (const lane of lanes) tx.run(updateInFlight, lane, this.of(lane).count, this.of(lane).through);
    }).catch(() => {});
    // The tunnel may move to another hub, and then the store knows better.
    for (const lane of this.db.membership ? lanes : []) {
      if (this.#own.get(lane) === NONE_IN_FLIGHT && !this.#unsaved.has(lane)) this.#own.delete(lane);
    }
  }
}
