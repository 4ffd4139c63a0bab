import type { Backlog, OutboxReader, OutgoingPage, Settlement, WaitingChannel } from "../../base/message/delivery.ts";
import type { Cancel } from "../../base/time/clock.ts";
import { IS_OWN_CHANNEL } from "../../base/message/own_channels.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import { FIRST_KEY } from "../table/message_statements.ts";
import { selectLastSequence } from "./append.ts";
import type { OutboxContext } from "./context.ts";
import { hasSmallSharedPayload, inlineShared } from "./groups/inline_shared.ts";
import { PageScanner } from "./page_scan.ts";
import { settle } from "./settle.ts";

const MAX_SETTLED_TOGETHER = 1000;

const firstOf = (rows: string): string => `(SELECT ${FIRST_KEY.outbox} FROM outbox ${rows} ORDER BY sequence LIMIT 1)`;
const FIRST_WAITING = firstOf("WHERE lane = l.id AND status < 4");
const FIRST_IN_DOUBT = firstOf("INDEXED BY outbox_in_doubt WHERE lane = l.id AND status = 4 AND cause = 'expired'");
const sumForUsers = (count: string): string => `coalesce(sum(CASE WHEN ${IS_OWN_CHANNEL} THEN 0 ELSE ${count} END), 0)`;

const selectChannels = sql(
  `SELECT *, (SELECT max(sequence) FROM outbox WHERE lane = lanes.id AND status < 4) AS last
   FROM (SELECT id, channel, replays, ${FIRST_WAITING} AS head FROM outbox_lanes l WHERE peer = ?) lanes
   WHERE head IS NOT NULL`,
  ["text"],
  { id: "int", channel: "text", replays: "int", head: "int", last: "int" },
);
const selectBacklog = sql(
  `SELECT ${sumForUsers("waiting")} AS waiting, ${sumForUsers("dead_letters")} AS deadLetters,
     min(${FIRST_WAITING}) AS firstWaiting, min(${FIRST_IN_DOUBT}) AS firstInDoubt
   FROM outbox_lanes l WHERE peer = ?`,
  ["text"],
  { waiting: "int", deadLetters: "int", firstWaiting: "int?", firstInDoubt: "int?" },
);

interface SettleCall {
  readonly channel: string;
  readonly settlements: readonly Settlement[];
}

/** One peer's part of the outbox, as the delivery loop sees it. */
export class SqliteOutboxReader implements OutboxReader {
  readonly #laneIds = new Map<string, number>();
  readonly #scanner: PageScanner;
  // As one list, since ACKs that come one by one would otherwise split their run into pieces.
  readonly #settleAll = (tx: Transaction, calls: readonly SettleCall[]): void[] => {
    for (const [channel, own] of Map.groupBy(calls, ({ channel }) => channel)) {
      const settlements = own.length === 1 ? own[0]!.settlements : own.flatMap(({ settlements }) => settlements);
      settle(tx, this.context, { id: this.#laneId(channel), peer: this.peer, channel }, settlements);
    }
    return [];
  };

  constructor(private readonly context: OutboxContext, private readonly peer: string) {
    this.#scanner = new PageScanner(context);
  }

  channels(): Promise<readonly WaitingChannel[]> {
    const { store, channels, furthestHeads } = this.context;
    return Promise.try(() => {
      const lanes = store.db.reader.all(selectChannels, this.peer);
      for (const { id, head } of lanes) furthestHeads.set(id, Math.max(head, furthestHeads.get(id) ?? 0));
      return lanes.map(({ channel, replays, last }) => ({ channel, replays, last }))
        .sort((a, b) => channels.rank(a.channel) - channels.rank(b.channel));
    });
  }

  async read(channel: string, afterSequence: number, maxMessages: number, maxBytes: number): Promise<OutgoingPage> {
    const { store: { db }, table, fresh, furthestHeads } = this.context;
    const lane = { id: this.#laneId(channel), peer: this.peer, channel };
    const request = { lane, afterSequence, maxMessages, maxBytes, liveFrom: furthestHeads.get(lane.id) ?? 1 };
    const fromMemory = fresh.take(request);
    if (fromMemory.messages.length > 0) return fromMemory;
    for (;;) {
      const { expired, damaged, ...page } = db.snapshot(() => this.#scanner.scan(request));
      const last = page.messages.at(-1);
      if (last) fresh.forget(lane.id, last.sequence);
      const passesAny = expired.length + damaged.length > 0;
      if (passesAny) {
        await db.write((tx) => {
          table.deadLetterExpired(tx, expired);
          for (const range of damaged) table.deadLetterDamaged(tx, range);
        });
      }
      if (page.messages.some(hasSmallSharedPayload)) {
        const { messages, unreadable } = await inlineShared(page.messages);
        if (unreadable.length === 0) return { ...page, messages };
        await this.settle(channel, unreadable);
      } else if (last || !passesAny) return page;
    }
  }

  settle(channel: string, settlements: readonly Settlement[]): Promise<void> {
    const { wakeups, store: { db: { writer } } } = this.context;
    // If a crash loses an ACK the message is only sent again, so a tunnel's ACKs can wait for company.
    // A setback holds up its lane.
    const canWait = wakeups.isWatched(this.peer) && settlements.every(({ outcome }) => outcome.kind === "accepted");
    const share = settlements.length / MAX_SETTLED_TOGETHER;
    return writer[canWait ? "writeLazily" : "writeTogether"](this.#settleAll, { channel, settlements }, share);
  }

  noteInFlight(channel: string, count: number, throughSequence: number): void {
    // A stream that ends says this of lanes that it never read, perhaps because the database is away.
    if (count === 0 && !this.#laneIds.has(channel)) return;
    this.context.inFlight.note(this.#laneId(channel), count, throughSequence);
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
    return this.context.wakeups.watch(this.peer, listener);
  }

  /** 0, which no lane has, for a channel that has never had a message. */
  #laneId(channel: string): number {
    const { table, store } = this.context;
    const id = this.#laneIds.get(channel) ?? store.db.reader.get(table.statements.selectLane, this.peer, channel)?.id;
    if (id !== undefined) this.#laneIds.set(channel, id);
    return id ?? 0;
  }
}
