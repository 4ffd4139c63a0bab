import type { Cancel } from "../base/clock.ts";
import type { Backlog, MessageSource, Outgoing, Page, Settlement, WaitingChannel } from "../base/delivery.ts";
import { DAMAGED, isDamage, ROW_OVERHEAD_BYTES } from "../channels/message_table.ts";
import { type RowOf, sql } from "../store/sql.ts";
import { selectLastSequence } from "./append.ts";
import type { OutboxContext } from "./context.ts";
import { settle } from "./settle.ts";

const MAX_PAGE_ROWS = 1000;

const selectChannels = sql(
  `SELECT channel, replays FROM outbox_lanes l
   WHERE peer = ? AND EXISTS (SELECT 1 FROM outbox WHERE lane = l.id AND status < 4)`,
  ["text"],
  { channel: "text", replays: "int" },
);
// A page is read in one call, which is cheaper than a row at a time. Long rows are left out of it, to bound its size.
const selectNext = sql(
  `SELECT sequence, message_id, sends, created_at, expires_tick, retry_tick, spool,
     iif(length(sealed) <= 4096, sealed, NULL) AS sealed
   FROM outbox WHERE lane = ? AND status < 4 AND sequence > ? ORDER BY sequence LIMIT ?`,
  ["int", "int", "int"],
  {
    sequence: "int",
    message_id: "text",
    sends: "int",
    created_at: "int",
    expires_tick: "int?",
    retry_tick: "int?",
    spool: "text?",
    sealed: "blob?",
  },
);
const selectBacklog = sql(
  `SELECT coalesce(sum(waiting), 0) AS waiting, coalesce(sum(dead_letters), 0) AS deadLetters,
     min((SELECT min(sequence) FROM outbox WHERE lane = l.id AND status < 4)) AS firstWaiting,
     min((SELECT min(sequence) FROM outbox INDEXED BY outbox_in_doubt
          WHERE lane = l.id AND status = 4 AND cause = 'expired')) AS firstInDoubt
   FROM outbox_lanes l WHERE peer = ?`,
  ["text"],
  { waiting: "int", deadLetters: "int", firstWaiting: "int?", firstInDoubt: "int?" },
);

/** One peer's part of the outbox, as the delivery loop sees it. */
export class OutboxSource implements MessageSource {
  readonly #laneIds = new Map<string, number>();
  /** The average in the last page, to judge how many rows the next will hold. */
  #rowBytes = ROW_OVERHEAD_BYTES;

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

  async read(channel: string, afterSequence: number, maxMessages: number, maxBytes: number): Promise<Page> {
    const { store: { db }, table, fresh } = this.context;
    const messages = fresh.take(this.#laneId(channel), afterSequence, maxMessages, maxBytes);
    if (messages.length > 0) return { messages };
    for (;;) {
      const unfit = { expired: [] as { key: number }[], damaged: [] as number[] };
      const page = db.snapshot(() => this.#scan(channel, afterSequence, maxMessages, maxBytes, unfit));
      if (unfit.expired.length + unfit.damaged.length === 0) return page;
      // Later messages may pass these only once they are dead letters on disk.
      await db.write((tx) => {
        table.buryExpired(tx, unfit.expired);
        for (const sequence of unfit.damaged) table.bury(tx, sequence, "damaged", DAMAGED);
      });
      if (page.messages.length > 0) return page;
    }
  }

  settle(channel: string, settlements: readonly Settlement[]): Promise<void> {
    const { writer } = this.context.store.db;
    // If a crash loses an ACK the message is only sent again, so ACKs can wait for company. A setback holds up its lane.
    const canWait = settlements.every(({ outcome }) => outcome.kind === "accepted");
    return writer[canWait ? "writeLazily" : "write"]((tx) =>
      settle(tx, this.context, this.#laneId(channel), settlements)
    );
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

  #scan(
    channel: string,
    afterSequence: number,
    maxMessages: number,
    maxBytes: number,
    unfit: { expired: { key: number }[]; damaged: number[] },
  ): Page {
    const { store: { db }, table } = this.context;
    const nowTick = db.steady.now();
    const messages: Outgoing[] = [];
    let [rows, bytes] = [0, 0];
    const limit = Math.min(maxMessages, MAX_PAGE_ROWS, Math.ceil(maxBytes / this.#rowBytes));
    for (const row of db.reader.all(selectNext, this.#laneId(channel), afterSequence, limit)) {
      const sealed = row.sealed ?? db.reader.get(table.statements.selectSealed, row.sequence)!.sealed;
      bytes += sealed.length + ROW_OVERHEAD_BYTES;
      this.#rowBytes = bytes / (rows + 1);
      if (rows > 0 && (bytes > maxBytes || row.spool !== null)) break;
      if (row.expires_tick !== null && row.expires_tick <= nowTick) {
        unfit.expired.push({ key: row.sequence });
      } else if (row.retry_tick !== null && row.retry_tick > nowTick) {
        return { messages, waitMs: Math.min(row.retry_tick, row.expires_tick ?? Infinity) - nowTick };
      } else {
        const message = this.#open(channel, row, sealed, nowTick);
        if (message) messages.push(message);
        else unfit.damaged.push(row.sequence);
      }
      if (++rows >= maxMessages || row.spool !== null) break;
    }
    return { messages };
  }

  #open(channel: string, row: RowOf<typeof selectNext>, sealed: Uint8Array, nowTick: number): Outgoing | undefined {
    const { table, store } = this.context;
    try {
      return {
        id: row.message_id,
        sequence: row.sequence,
        attempt: row.sends + 1,
        enqueuedAt: row.created_at,
        ttlMs: row.expires_tick === null ? undefined : row.expires_tick - nowTick,
        content: table.open(this.peer, channel, row.message_id, sealed),
        large: row.spool === null ? undefined : store.spool.open(store.db.reader, row.spool),
      };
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
