// Keeps the history within its bounds: each channel's `keep`, and the room that live messages leave.
import { KIB } from "../../base/bytes/bytes.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { noteForgottenEarly } from "../forgotten_early.ts";
import type { MailboxUpkeep, UpkeepStep } from "../upkeep_loop.ts";
import { HistoryIndexer } from "./indexer.ts";
import { historyBytes, KEPT_COLUMNS, type KeptRow, removeRows, SELECT_KEPT } from "./rows.ts";

const PAGE_ROWS = 256;
/** The least that gives way before the room is measured again. */
const MIN_STEP_BYTES = 32 * KIB;

const selectLanes = sql(
  `SELECT id, channel, (SELECT kept_tick FROM history WHERE lane = l.id ORDER BY id LIMIT 1) AS oldest_tick
   FROM history_lanes l`,
  [],
  { id: "int", channel: "text", oldest_tick: "int?" },
);
const selectOldestOfLane = sql(`${SELECT_KEPT} AND h.lane = ? ORDER BY h.id LIMIT ${PAGE_ROWS}`, ["int"], KEPT_COLUMNS);
const selectOldest = sql(`${SELECT_KEPT} ORDER BY h.id LIMIT ${PAGE_ROWS}`, [], KEPT_COLUMNS);
const selectBySpool = sql(`${SELECT_KEPT} AND spool = ?`, ["text"], KEPT_COLUMNS);

/** The chores of the history. From its creation on, the history gives way whenever the store lacks room. */
export class HistoryUpkeep implements MailboxUpkeep {
  readonly #indexer: HistoryIndexer;

  constructor(private readonly store: Store, private readonly channels: Pick<ChannelStore, "get" | "list">) {
    this.#indexer = new HistoryIndexer(store.keys);
    store.db.space.giveWay = (tx, lackingBytes, fits) => this.#giveWay(tx, lackingBytes, fits);
  }

  recover(tx: Transaction, lostFiles: readonly string[]): void {
    removeRows(tx, this.store.spool, lostFiles.flatMap((name) => tx.all(selectBySpool, name)));
  }

  dueSteps(): UpkeepStep[] {
    const { reader, space } = this.store.db;
    if (!this.channels.list().some(({ keep_ms }) => keep_ms) || !reader.get(selectOldest)) return [];
    // The history alone must never make the store nearly full, which is a fault, and makes other records give way.
    const isCrowding = (): boolean => space.isNearlyFull(space.marginBytes);
    const steps: UpkeepStep[] = [];
    if (isCrowding()) steps.push((tx) => isCrowding() && this.#removeOldest(tx, space.marginBytes / 4) !== undefined);
    if (this.#indexer.isDue(reader)) steps.push((tx) => this.#indexer.step(tx));
    return steps;
  }

  prune(tx: Transaction): boolean {
    const { db, spool } = this.store;
    const expired: KeptRow[] = [];
    for (const { id, channel, oldest_tick } of tx.all(selectLanes)) {
      const keepMs = this.channels.get(channel)?.keep_ms;
      const limitTick = keepMs ? db.steady.now() - keepMs : Infinity;
      if (oldest_tick === null || oldest_tick > limitTick) continue;
      expired.push(...tx.all(selectOldestOfLane, id).filter(({ kept_tick }) => kept_tick <= limitTick));
      if (expired.length >= PAGE_ROWS) break;
    }
    removeRows(tx, spool, expired);
    return this.#indexer.shrink(tx) || expired.length > 0;
  }

  /** See `Space.giveWay`. The oldest messages go first. */
  #giveWay(tx: Transaction, lackingBytes: number, fits: () => boolean): boolean {
    // Nothing is given up for a file that would not fit even then.
    if (lackingBytes > this.store.db.space.marginBytes && lackingBytes > 2 * historyBytes(tx)) return false;
    // A file leaves the disk only after the commit, so `fits` may not see that room yet.
    for (let fileBytes = 0; fileBytes < lackingBytes;) {
      const freedBytes = this.#removeOldest(tx, Math.max(MIN_STEP_BYTES, lackingBytes / 4));
      if (freedBytes === undefined) return false;
      if (fits()) break;
      fileBytes += freedBytes;
    }
    return true;
  }

  /** Returns the size of the spool files that go. Undefined if the history is empty. */
  #removeOldest(tx: Transaction, wantedBytes: number): number | undefined {
    const { db, spool } = this.store;
    const rows: KeptRow[] = [];
    let bytes = 0;
    for (const row of tx.each(selectOldest)) {
      rows.push(row);
      bytes += row.bytes + (row.spool === null ? 0 : row.size);
      if (bytes >= wantedBytes) break;
    }
    if (rows.length === 0) return undefined;
    const fileBytes = removeRows(tx, spool, rows);
    this.#indexer.shrink(tx);
    const count = rows.reduce((sum, { messages }) => sum + messages, 0);
    noteForgottenEarly(tx, { what: "history", count }, db.steady.now());
    return fileBytes;
  }
}
