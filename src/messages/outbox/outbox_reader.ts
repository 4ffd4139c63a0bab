import type { Cancel } from "../../base/time/clock.ts";
import type {
  Backlog,
  OutboxReader,
  Outgoing,
  OutgoingPage,
  Settlement,
  WaitingChannel,
} from "../../base/message/delivery.ts";
import { idInSeries, seriesOf } from "../../base/message/message_id.ts";
import { DAMAGED, isDamage, ROW_OVERHEAD_BYTES } from "../table/message_table.ts";
import type { KeyRange } from "../table/runs.ts";
import { type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { selectLastSequence } from "./append.ts";
import type { OutboxContext } from "./context.ts";
import { settle } from "./settle.ts";

const MAX_PAGE_MESSAGES = 1000;
const MAX_ROWS_A_READ = 256;
const MAX_SETTLED_TOGETHER = 1000;

const selectChannels = sql(
  `SELECT channel, replays FROM outbox_lanes l
   WHERE peer = ? AND EXISTS (SELECT 1 FROM outbox WHERE lane = l.id AND status < 4)`,
  ["text"],
  { channel: "text", replays: "int" },
);
// A long row is left out until it is known to fit the page.
const selectNext = sql(
  `SELECT sequence, message_id, span, sends, created_at, expires_tick, retry_tick, spool, length(sealed) AS length,
     iif(length(sealed) <= 4096, sealed, NULL) AS sealed
   FROM outbox WHERE lane = ? AND status < 4 AND sequence > ? ORDER BY sequence LIMIT ?`,
  ["int", "int", "int"],
  {
    sequence: "int",
    message_id: "text",
    span: "int",
    sends: "int",
    created_at: "int",
    expires_tick: "int?",
    retry_tick: "int?",
    spool: "text?",
    length: "int",
    sealed: "blob?",
  },
);
const selectBacklog = sql(
  `SELECT coalesce(sum(waiting), 0) AS waiting, coalesce(sum(dead_letters), 0) AS deadLetters,
     min((SELECT sequence - span + 1 FROM outbox WHERE lane = l.id AND status < 4 ORDER BY sequence LIMIT 1)) AS firstWaiting,
     min((SELECT sequence - span + 1 FROM outbox INDEXED BY outbox_in_doubt
          WHERE lane = l.id AND status = 4 AND cause = 'expired' ORDER BY sequence LIMIT 1)) AS firstInDoubt
   FROM outbox_lanes l WHERE peer = ?`,
  ["text"],
  { waiting: "int", deadLetters: "int", firstWaiting: "int?", firstInDoubt: "int?" },
);

interface SettleCall {
  readonly channel: string;
  readonly settlements: readonly Settlement[];
}

interface Unfit {
  readonly expired: KeyRange[];
  readonly damaged: KeyRange[];
}

/** One peer's part of the outbox, as the delivery loop sees it. */
export class SqliteOutboxReader implements OutboxReader {
  readonly #laneIds = new Map<string, number>();
  #rowsTaken = 0;
  // As one list, since ACKs that come one by one would otherwise cut their run to pieces.
  readonly #settleAll = (tx: Transaction, calls: readonly SettleCall[]): void[] => {
    for (const [channel, own] of Map.groupBy(calls, ({ channel }) => channel)) {
      const settlements = own.length === 1 ? own[0]!.settlements : own.flatMap(({ settlements }) => settlements);
      settle(tx, this.context, this.#laneId(channel), settlements);
    }
    return [];
  };

  constructor(
    private readonly context: OutboxContext,
    private readonly peer: string,
  ) {}

  channels(): Promise<readonly WaitingChannel[]> {
    const { store, channels } = this.context;
    return Promise.try(() =>
      store.db.reader.all(selectChannels, this.peer).sort((a, b) => channels.rank(a.channel) - channels.rank(b.channel))
    );
  }

  async read(channel: string, afterSequence: number, maxMessages: number, maxBytes: number): Promise<OutgoingPage> {
    const { store: { db }, table, fresh } = this.context;
    const messages = fresh.take(this.#laneId(channel), afterSequence, maxMessages, maxBytes);
    if (messages.length > 0) return { messages };
    for (;;) {
      const unfit: Unfit = { expired: [], damaged: [] };
      const page = db.snapshot(() => this.#scan(channel, afterSequence, maxMessages, maxBytes, unfit));
      if (page.messages.length > 0) fresh.forget(this.#laneId(channel), page.messages.at(-1)!.sequence);
      if (unfit.expired.length + unfit.damaged.length === 0) return page;
      // Later messages may pass these only once they are dead letters on disk.
      await db.write((tx) => {
        table.deadLetterExpired(tx, unfit.expired);
        for (const range of unfit.damaged) table.deadLetter(tx, range, "damaged", DAMAGED);
      });
      if (page.messages.length > 0) return page;
    }
  }

  settle(channel: string, settlements: readonly Settlement[]): Promise<void> {
    const { writer } = this.context.store.db;
    // If a crash loses an ACK the message is only sent again, so ACKs can wait for company. A setback holds up its lane.
    const canWait = settlements.every(({ outcome }) => outcome.kind === "accepted");
    const share = settlements.length / MAX_SETTLED_TOGETHER;
    return writer[canWait ? "writeLazily" : "writeTogether"](this.#settleAll, { channel, settlements }, share);
  }

  noteInFlight(channel: string, count: number, throughSequence: number): void {
    this.context.flights.note(this.#laneId(channel), count, throughSequence);
  }

  backlog(): Promise<Backlog> {
    return Promise.try(() =>
      this.context.store.db.snapshot((reader) => {
        const { waiting, deadLetters, firstWaiting, firstInDoubt } = reader.get(selectBacklog, this.peer)!;
        const first = firstWaiting ?? reader.get(selectLastSequence)!.last + 1;
        return { waiting, deadLetters, heldFrom: Math.min(first, firstInDoubt ?? Infinity) };
      })
    );
  }

  watch(listener: () => void): Cancel {
    return this.context.arrivals.watch(this.peer, listener);
  }

  /** The ACK of a part of a run has to cut it, so a page ends inside one only if it would otherwise be shorter. */
  #scan(channel: string, afterSequence: number, maxMessages: number, maxBytes: number, unfit: Unfit): OutgoingPage {
    const { db } = this.context.store;
    const nowTick = db.steady.now();
    const messages: Outgoing[] = [];
    const left = { count: Math.min(maxMessages, MAX_PAGE_MESSAGES), bytes: maxBytes };
    let isFirst = true;
    for (const row of this.#rowsAfter(this.#laneId(channel), afterSequence)) {
      const count = Math.min(row.span, row.sequence - afterSequence);
      const range: KeyRange = [row.sequence - count + 1, row.sequence];
      const bytes = row.length * count / row.span + ROW_OVERHEAD_BYTES;
      const fits = count <= left.count && bytes <= left.bytes;
      if (!isFirst && (row.spool !== null || (!fits && (count === 1 || messages.length >= count)))) break;
      if (row.expires_tick !== null && row.expires_tick <= nowTick) {
        unfit.expired.push(range);
      } else if (row.retry_tick !== null && row.retry_tick > nowTick) {
        return { messages, waitMs: Math.min(row.retry_tick, row.expires_tick ?? Infinity) - nowTick };
      } else {
        const opened = this.#open(channel, row, nowTick)?.slice(-count);
        if (!opened) unfit.damaged.push(range);
        else messages.push(...fits ? opened : opened.slice(0, Math.max(Number(isFirst), countThatFit(opened, left))));
      }
      [left.count, left.bytes, isFirst] = [left.count - count, left.bytes - bytes, false];
      if (!fits || left.count <= 0 || left.bytes <= 0 || row.spool !== null) break;
    }
    return { messages };
  }

  /** Reading rows in bulk is cheaper, and reading too many is a waste, so it goes by what the last page took. */
  *#rowsAfter(lane: number, after: number): Generator<RowOf<typeof selectNext>> {
    let limit = Math.min(this.#rowsTaken + 1, MAX_ROWS_A_READ);
    this.#rowsTaken = 0;
    for (;; limit = Math.min(2 * limit, MAX_ROWS_A_READ)) {
      const rows = this.context.store.db.reader.all(selectNext, lane, after, limit);
      for (const row of rows) {
        yield row;
        this.#rowsTaken++;
      }
      if (rows.length < limit) return;
      after = rows.at(-1)!.sequence;
    }
  }

  #open(channel: string, row: RowOf<typeof selectNext>, nowTick: number): Outgoing[] | undefined {
    const { table, store: { db, spool } } = this.context;
    const { message_id, span } = row;
    const series = span === 1 ? undefined : seriesOf({ id: message_id, sequence: row.sequence });
    const ttlMs = row.expires_tick === null ? undefined : row.expires_tick - nowTick;
    try {
      const sealed = row.sealed ?? db.reader.get(table.statements.selectSealed, row.sequence)!.sealed;
      const large = row.spool === null ? undefined : spool.open(db.reader, row.spool);
      // The seal is bound to the id, and so to the sequence that it ends in.
      if (span > 1 && series === undefined) return undefined;
      return table.seals.open({ peer: this.peer, channel, message_id, span }, sealed).map((content, index) => {
        const sequence = row.sequence - span + 1 + index;
        const id = series === undefined ? message_id : idInSeries(series, sequence);
        return { id, sequence, series, attempt: row.sends + 1, enqueuedAt: row.created_at, ttlMs, content, large };
      });
    } catch (error) {
      if (isDamage(error)) return undefined;
      throw error;
    }
  }

  /** 0, which no lane has, for a channel that has never had a message. */
  #laneId(channel: string): number {
    const { table, store } = this.context;
    const id = this.#laneIds.get(channel) ?? store.db.reader.get(table.statements.selectLane, this.peer, channel)?.id;
    if (id !== undefined) this.#laneIds.set(channel, id);
    return id ?? 0;
  }
}

function countThatFit(messages: readonly Outgoing[], { count, bytes }: { count: number; bytes: number }): number {
  const over = messages.findIndex(({ content }, index) => (bytes -= content.length) < 0 || index >= count);
  return over < 0 ? messages.length : over;
}
