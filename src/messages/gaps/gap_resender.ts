// Fills a peer's gaps from this node's history. Once the peer has all that the history had, both ends close the gap, or
// narrow it to what is still missing.
import type { AuditRecorder } from "../../audit/audit_log.ts";
import { MIB, utf8 } from "../../base/bytes/bytes.ts";
import { GAP_FILLED } from "../../base/message/own_channels.ts";
import { DAY_MS } from "../../base/text/units.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import { diskBytesOfRows } from "../../store/space.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { KEPT_COLUMNS, SELECT_KEPT } from "../history/rows.ts";
import type { OwnChannels } from "../own/own_channels.ts";
import { OUTBOX_STATEMENTS } from "../table/message_statements.ts";
import type { MailboxUpkeep, UpkeepStep } from "../upkeep_loop.ts";
import { type GapFilling, narrowGap } from "./gap_filling.ts";
import { putBack } from "./put_back.ts";

const STEP = { rows: 256, bytes: 2 * MIB };
const NOTICE_TTL_MS = 365 * DAY_MS;

const selectDue = sql(
  `SELECT g.peer, g.channel, first_sequence, g.last_sequence, next_row, through_sequence,
     coalesce(lacking_through, 0) AS lacking_through, coalesce(messages, 0) AS messages
   FROM gaps g LEFT JOIN gap_resends r ON r.peer = g.peer AND r.channel = g.channel AND r.last_sequence = g.last_sequence
   WHERE box = 'outbox' AND cleared = 0 AND coalesce(finished, 0) = 0`,
  [],
  {
    peer: "text",
    channel: "text",
    first_sequence: "int",
    last_sequence: "int",
    next_row: "int?",
    through_sequence: "int?",
    lacking_through: "int",
    messages: "int",
  },
);
const saveResend = sql(
  `INSERT INTO gap_resends VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL) ON CONFLICT (peer, channel, last_sequence) DO UPDATE SET
     next_row = excluded.next_row, through_sequence = excluded.through_sequence,
     lacking_through = excluded.lacking_through, messages = excluded.messages, finished = excluded.finished`,
  ["text", "text", "int", "int?", "int", "int", "int", "int"],
);
const deleteStale = sql(
  `DELETE FROM gap_resends WHERE NOT EXISTS (SELECT 1 FROM gaps g WHERE box = 'outbox' AND g.peer = gap_resends.peer
     AND g.channel = gap_resends.channel AND g.last_sequence = gap_resends.last_sequence)`,
  [],
);
const selectRows = sql(
  `${SELECT_KEPT} AND h.lane = (SELECT id FROM history_lanes WHERE box = 'outbox' AND peer = ? AND channel = ?)
     AND h.id >= ? AND sequence >= ? AND coalesce(previous, sequence - span) < ? ORDER BY h.id LIMIT ${STEP.rows}`,
  ["text", "text", "int", "int", "int"],
  KEPT_COLUMNS,
);
const countReplay = sql("UPDATE outbox_lanes SET replays = replays + 1 WHERE id = ?", ["int"]);

/** A gap, and how far it is. `through_sequence` is null before the first step. */
type Resend = RowOf<typeof selectDue>;

/** What a resender works with. */
export interface ResenderOptions {
  readonly store: Store;
  readonly channels: Pick<ChannelStore, "get" | "list">;
  readonly own: Pick<OwnChannels, "sendWithin">;
  readonly audit: AuditRecorder;
}

/** The chore that sends a gap's messages again, in channels that have `keep`. */
export class GapResender implements MailboxUpkeep {
  constructor(private readonly options: ResenderOptions) {}

  dueSteps(): UpkeepStep[] {
    const { channels, store: { db: { reader } } } = this.options;
    if (!channels.list().some(({ keep_ms }) => keep_ms)) return [];
    return this.#next(reader) ? [(tx) => this.#step(tx)] : [];
  }

  prune(tx: Transaction): boolean {
    tx.run(deleteStale);
    return false;
  }

  /** A gap that can move on now. While its messages wait in the outbox, it needs more to put back, and room for them. */
  #next(reader: Reader): Resend | undefined {
    const { channels, store: { db: { space } } } = this.options;
    return reader.all(selectDue).find((resend) => {
      if (!channels.get(resend.channel)?.keep_ms) return false;
      if (!isWaiting(reader, resend)) return true;
      return hasMore(resend) && !space.isNearlyFull(diskBytesOfRows(STEP.bytes));
    });
  }

  #step(tx: Transaction): boolean {
    const resend = this.#next(tx);
    if (!resend) return false;
    if (hasMore(resend)) this.#putBackSome(tx, resend);
    else this.#finish(tx, resend);
    return true;
  }

  #putBackSome(tx: Transaction, resend: Resend): void {
    const { store } = this.options;
    const { peer, channel, first_sequence: first, last_sequence: last } = resend;
    const id = tx.get(OUTBOX_STATEMENTS.selectLane, peer, channel)?.id;
    const rows = id === undefined ? [] : tx.all(selectRows, peer, channel, resend.next_row ?? 0, first, last);
    let { lacking_through: lacking, messages } = resend;
    let through = resend.through_sequence ?? first - 1;
    let nextRow: number | null = null;
    let bytes = 0;
    for (const row of rows) {
      const { count, lackingThrough } = putBack(tx, store, { id: id!, peer, channel }, row, { first, last });
      const before = row.previous ?? row.sequence - row.span;
      lacking = Math.max(lacking, lackingThrough, before > through ? before : 0);
      through = Math.max(through, row.sequence);
      messages += count;
      nextRow = row.id + 1;
      if ((bytes += Math.max(row.bytes, row.size)) >= Math.min(STEP.bytes, store.db.space.marginBytes / 4)) break;
    }
    if (rows.length === 0 && through < last) lacking = last;
    if (messages > resend.messages) tx.run(countReplay, id!);
    tx.run(saveResend, peer, channel, last, nextRow, through, lacking, messages, 0);
  }

  #finish(tx: Transaction, resend: Resend): void {
    const { own, audit, store: { db } } = this.options;
    const { peer, channel, last_sequence, lacking_through, messages } = resend;
    // What is left of the gap is not tried again.
    if (lacking_through > 0) {
      tx.run(saveResend, peer, channel, lacking_through, null, lacking_through, lacking_through, 0, 1);
    }
    if (lacking_through === last_sequence) return;
    const filling: GapFilling = { channel, last_sequence, lacking_through, messages };
    narrowGap(tx, audit, { box: "outbox", peer }, filling, db.clock.wallMs());
    tx.run(deleteStale);
    own.sendWithin(tx, { peer, channel: GAP_FILLED, payload: utf8(JSON.stringify(filling)), ttlMs: NOTICE_TTL_MS });
  }
}

function hasMore({ next_row, through_sequence }: Resend): boolean {
  return through_sequence === null || next_row !== null;
}

/** Whether any message of the gap waits in the outbox. */
function isWaiting(reader: Reader, { peer, channel, first_sequence, last_sequence }: Resend): boolean {
  const lane = reader.get(OUTBOX_STATEMENTS.selectLane, peer, channel);
  const head = lane && reader.get(OUTBOX_STATEMENTS.selectWaiting, lane.id, first_sequence - 1);
  return head !== undefined && head.first <= last_sequence;
}
