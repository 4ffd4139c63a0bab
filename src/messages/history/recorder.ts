// The way into the history. A row is copied there at the first thing that happens to it, whole and without being
// opened. So a run costs one insert, and a message that only waits takes no room twice.
import type { ChannelStore } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { noteForgottenEarly } from "../forgotten_early.ts";
import { membersOf } from "../table/members.ts";
import type { MessageRow } from "../table/message_statements.ts";
import type { HeldMessage } from "../table/message_table.ts";
import { spanOf } from "../table/runs.ts";
import type { HistoryBox } from "./history.ts";
import {
  adjustLane,
  deleteEmptyLane,
  furthestKeyOf,
  idKeyOf,
  KEPT_OVERHEAD_BYTES,
  LABEL_COLUMNS,
  selectLastId,
} from "./rows.ts";
import { addEvent, type HistoryEvent } from "./trail.ts";

const selectLane = sql(
  "SELECT id FROM history_lanes WHERE box = ? AND peer = ? AND channel = ?",
  ["text", "text", "text"],
  { id: "int" },
);
const insertLane = sql("INSERT INTO history_lanes (box, peer, channel) VALUES (?, ?, ?)", ["text", "text", "text"]);
// `+ 0` keeps the planner on the index of ids.
const selectFrom = sql(
  `SELECT id, ${Object.keys(LABEL_COLUMNS).join(", ")} FROM history
   WHERE id_key BETWEEN ? AND ? AND lane + 0 = ? ORDER BY id_key LIMIT 2`,
  ["text", "text", "int"],
  { id: "int", ...LABEL_COLUMNS },
);
const COPY =
  `INSERT INTO history (id, lane, id_key, previous, kept_tick, messages, bytes, sequence, message_id, span, size,
    sizes, members, created_at, expires_tick, spool, sealed)
  SELECT ?, ?, ?, ?, ?, span, ${KEPT_OVERHEAD_BYTES} + length(sealed), sequence, message_id, span, size,
    sizes, members, created_at, expires_tick, spool, sealed`;
const COPY_PARAMS = ["int", "int", "text", "int?", "int", "int"] as const;
const copyFromOutbox = sql(`${COPY} FROM outbox WHERE sequence = ? RETURNING bytes`, COPY_PARAMS, { bytes: "int" });
const copyFromInbox = sql(`${COPY} FROM inbox WHERE position = ? RETURNING bytes`, COPY_PARAMS, { bytes: "int" });

/** The messages of a row from one sequence to another. Without those, all of them. */
export interface RowPart {
  readonly row: MessageRow;
  readonly first?: number;
  readonly last?: number;
}

/** Records what happens to the messages of channels that have `keep`. */
export class HistoryRecorder {
  constructor(private readonly store: Store, private readonly channels: Pick<ChannelStore, "get">) {}

  /** Whether a channel has `keep`. Reads only the cache. */
  keeps(channel: string): boolean {
    return Boolean(this.channels.get(channel)?.keep_ms);
  }

  /** Adds an event to messages of one lane, whose channel has `keep`. Their rows must still be in their box. */
  record(tx: Transaction, box: HistoryBox, parts: readonly RowPart[], event: HistoryEvent): void {
    const { keys: { cipher }, db: { clock, steady } } = this.store;
    if (parts.length === 0 || !this.#findRoom(tx, parts, event)) return;
    const lane = laneIdOf(tx, box, parts[0]!.row);
    const at = clock.wallMs();
    const tick = steady.now();
    const copy = box === "outbox" ? copyFromOutbox : copyFromInbox;
    const added = { messages: 0, bytes: 0 };
    let lastId: number | undefined;
    for (const { row, first = firstSequenceOf(row), last = row.sequence } of parts) {
      const holder = holderOf(tx, lane, row.message_id);
      if (holder === undefined) {
        if (event.onlyIfKept) continue;
        lastId = (lastId ?? tx.get(selectLastId)!.last) + 1;
        added.messages += row.span;
        added.bytes += tx.all(copy, lastId, lane, idKeyOf(row.message_id), row.previous, tick, row.key)[0]!.bytes;
      }
      addEvent(tx, cipher, { history: holder ?? lastId!, first, last, isNew: holder === undefined }, event, at);
    }
    if (added.messages > 0) tx.run(adjustLane, added.messages, added.bytes, lane);
    if (event.onlyIfKept) tx.run(deleteEmptyLane, lane);
  }

  /** A store that live messages have filled keeps no history, since it must still be able to drain. */
  #findRoom(tx: Transaction, parts: readonly RowPart[], { kind }: HistoryEvent): boolean {
    const { space, steady } = this.store.db;
    const rows = parts.map(({ row }) => row);
    const bytes = rows.reduce((sum, { spool, bytes }) => sum + (spool === null ? bytes : KEPT_OVERHEAD_BYTES), 0);
    if (space.makeFit(tx, bytes, "local")) return true;
    const isFinished = kind === "acknowledged" || kind === "consumed";
    if (isFinished) noteForgottenEarly(tx, { what: "history", count: spanOf(rows) }, steady.now());
    return false;
  }
}

/** Joins the messages that are neighbours in a row. */
export function partsOf(messages: readonly HeldMessage[]): RowPart[] {
  const parts: RowPart[] = [];
  let start = 0;
  for (const [index, { row, key, sequence }] of messages.entries()) {
    const next = messages[index + 1];
    if (next?.row.key === row.key && next.key === key + 1) continue;
    parts.push({ row, first: messages[start]!.sequence, last: sequence });
    start = index + 1;
  }
  return parts;
}

function laneIdOf(tx: Transaction, box: string, row: MessageRow): number {
  const lane = tx.get(selectLane, box, row.peer, row.channel);
  if (lane) return lane.id;
  tx.run(insertLane, box, row.peer, row.channel);
  return laneIdOf(tx, box, row);
}

function firstSequenceOf(row: MessageRow): number {
  return row.members === null ? row.sequence - row.span + 1 : membersOf(row)[0]?.sequence ?? row.sequence;
}

/**
 * The row of the history that has this message. A run that something has happened to is only ever split, so that row has
 * all the message's neighbours too.
 */
function holderOf(tx: Transaction, lane: number, id: string): number | undefined {
  return tx.all(selectFrom, idKeyOf(id), furthestKeyOf(id), lane)
    .find((kept) => kept.message_id === id || membersOf(kept).some((member) => member.id === id))?.id;
}
