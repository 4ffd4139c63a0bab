import type { Cancel } from "../../base/time/clock.ts";
import type { MessageTable } from "../table/message_table.ts";
import { firstKey } from "../table/runs.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";

// Most flights are over sooner than this, and are never written at all.
const SAVE_AFTER_MS = 200;

const selectFlight = sql("SELECT in_flight AS count, sent_through AS through FROM outbox_lanes WHERE id = ?", ["int"], {
  count: "int",
  through: "int",
});
const updateFlight = sql(
  "UPDATE outbox_lanes SET in_flight = ?2, sent_through = ?3 WHERE id = ?1 AND (in_flight, sent_through) <> (?2, ?3)",
  ["int", "int", "int"],
);
const selectFlying = sql("SELECT sent_through FROM outbox_lanes WHERE in_flight > 0", [], { sent_through: "int" });
const countLostSends = sql(
  `UPDATE outbox SET sends = sends + 1 WHERE sequence IN (
     SELECT sequence FROM outbox_lanes l CROSS JOIN outbox ON lane = l.id AND status < 4 AND sequence <= sent_through
     WHERE in_flight > 0)`,
  [],
);
const groundAll = sql("UPDATE outbox_lanes SET in_flight = 0, sent_through = 0 WHERE in_flight > 0", []);

/** A lane's waiting messages up to the sequence `through` are in flight. */
export interface InFlightRange {
  readonly count: number;
  readonly through: number;
}

const GROUNDED: InFlightRange = { count: 0, through: 0 };

/**
 * What is in flight. The truth is in the memory of the process that sends: after a crash nothing is, whatever the disk
 * says. It is saved only so that commands beside the node can show it.
 */
export class InFlightRanges {
  readonly #own = new Map<number, InFlightRange>();
  readonly #unsaved = new Set<number>();
  #cancelSave: Cancel | undefined;

  constructor(private readonly db: Database) {}

  note(lane: number, count: number, through: number): void {
    this.#own.set(lane, count > 0 ? { count, through } : GROUNDED);
    this.#unsaved.add(lane);
    this.#cancelSave ??= this.db.clock.after(SAVE_AFTER_MS, () => void this.save());
  }

  of(lane: number): InFlightRange {
    return this.#own.get(lane) ?? this.db.reader.get(selectFlight, lane) ?? GROUNDED;
  }

  /** Returns to pending whatever was in flight when the last node died. */
  recover(tx: Transaction, table: MessageTable): void {
    for (const { sent_through } of tx.all(selectFlying)) {
      const row = table.row(tx, sent_through);
      if (row) table.splitRange(tx, [firstKey(row), sent_through], row.span);
    }
    tx.run(countLostSends);
    tx.run(groundAll);
  }

  async save(): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const lanes = [...this.#unsaved];
    this.#unsaved.clear();
    if (lanes.length === 0) return;
    // Only a display is at stake, and the lane's next change writes it again.
    await this.db.write((tx) => {
      for (const lane of lanes) tx.run(updateFlight, lane, this.of(lane).count, this.of(lane).through);
    }).catch(() => {});
  }
}
