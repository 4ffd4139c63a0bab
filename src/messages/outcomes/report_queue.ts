import { KIB, MIB } from "../../base/bytes/bytes.ts";
import { OUTCOMES } from "../../base/message/own_channels.ts";
import type { Database } from "../../store/database.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { noteForgottenEarly } from "../forgotten_early.ts";
import type { OwnChannels } from "../own/own_channels.ts";
import { type MessageRow, ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import type { MessageTable } from "../table/message_table.ts";
import { channelBytes } from "../table/room.ts";
import { spanOf } from "../table/runs.ts";
import type { Prunable } from "../upkeep_loop.ts";
import { encodeReport, type OutcomeReport, REPORTS_LOST } from "./outcome_report.ts";

/** What all waiting reports may take, however much room the store has. That is about a million. */
const MAX_BYTES = 256 * MIB;
/** What gives way at once. It is far more than the notice that takes its place. */
const STEP_BYTES = 4 * KIB;
const MAX_STEPS = 128;
const PRUNE_PAGE = 500;

const selectFullest = sql(
  `SELECT id FROM outbox_lanes WHERE channel = '${OUTCOMES}' AND waiting > 0 AND bytes > ${STEP_BYTES}
   ORDER BY bytes DESC LIMIT 1`,
  [],
  { id: "int" },
);
const selectFailed = sql(
  `SELECT sequence AS key FROM outbox_lanes l CROSS JOIN outbox
   WHERE lane = l.id AND channel = '${OUTCOMES}' AND dead_letters > 0 AND status > 1 AND status = 4
     AND cause != 'peer_removed' LIMIT ${PRUNE_PAGE}`,
  [],
  { key: "int" },
);
const selectHeld = sql(
  `SELECT peer, waiting, bytes FROM outbox_lanes l WHERE channel = '${OUTCOMES}' AND waiting > 0
     AND (SELECT created_tick FROM outbox WHERE lane = l.id AND status < 4 ORDER BY sequence LIMIT 1) <= ?
   ORDER BY bytes DESC`,
  ["int"],
  { peer: "text", waiting: "int", bytes: "int" },
);

/** The reports that one peer has not acknowledged. */
export type HeldReports = RowOf<typeof selectHeld>;

/** The peers for which a report has waited since this time, the one with the most first. */
export function reportsHeldSince(reader: Reader, tick: number): HeldReports[] {
  return reader.all(selectHeld, tick);
}

/**
 * The outcome reports in the outbox. They ask for no room, since a full store must still drain, so the oldest give way
 * instead. A peer that loses any is told so, and stops waiting for them.
 */
export class ReportQueue implements Prunable {
  #uncheckedBytes = 0;

  constructor(private readonly db: Database, private readonly own: OwnChannels, private readonly table: MessageTable) {}

  /** Queues a report with the change that it tells of. */
  add(tx: Transaction, peer: string, report: OutcomeReport): void {
    this.#uncheckedBytes += this.#queue(tx, peer, report) + ROW_OVERHEAD_BYTES;
    if (this.#uncheckedBytes < this.db.space.marginBytes / 16) return;
    this.#uncheckedBytes = 0;
    this.#giveWay(tx);
  }

  /** Gives up the reports that are damaged or were rejected, and those that take too much room. */
  prune(tx: Transaction): boolean {
    const failed = tx.all(selectFailed).map(({ key }) => this.#remove(tx, key));
    this.#tellOfLoss(tx, failed);
    return failed.length === PRUNE_PAGE || this.#giveWay(tx);
  }

  /** Gives up the oldest reports of the peers that have the most, as far as it must. True if it has not finished. */
  #giveWay(tx: Transaction): boolean {
    const removed: MessageRow[] = [];
    let steps = 0;
    for (; steps < MAX_STEPS && this.#takesTooMuch(tx); steps++) {
      const lane = tx.get(selectFullest)?.id;
      if (lane === undefined) break;
      for (let bytes = 0; bytes < STEP_BYTES; bytes += removed.at(-1)!.bytes) {
        const oldest = tx.get(this.table.statements.selectWaiting, lane, 0);
        if (!oldest) break;
        removed.push(this.#remove(tx, oldest.key));
      }
    }
    this.#tellOfLoss(tx, removed);
    return steps === MAX_STEPS && removed.length > 0;
  }

  #takesTooMuch(reader: Reader): boolean {
    const { space } = this.db;
    const bytes = channelBytes(reader, this.table.statements, OUTCOMES);
    return bytes > MAX_BYTES || (bytes > space.bookkeepingShareBytes && space.isNearlyFull());
  }

  #remove(tx: Transaction, key: number): MessageRow {
    const row = tx.get(this.table.statements.selectRow, key)!;
    this.table.remove(tx, row);
    return row;
  }

  #tellOfLoss(tx: Transaction, rows: readonly MessageRow[]): void {
    noteForgottenEarly(tx, { what: "outcome_reports", count: spanOf(rows) }, this.db.steady.now());
    for (const peer of new Set(rows.map(({ peer }) => peer))) this.#queue(tx, peer, REPORTS_LOST);
  }

  /** Returns the report's size. */
  #queue(tx: Transaction, peer: string, report: OutcomeReport): number {
    const payload = encodeReport(report);
    this.own.sendWithin(tx, { peer, channel: OUTCOMES, payload });
    return payload.length;
  }
}
