import { StoreError } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import type { Log } from "../../base/log.ts";
import type { InboxWriter } from "../../base/message/delivery.ts";
import { sleep } from "../../base/time/clock.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { DeadLetterCause, InboxStatus } from "../mailbox.ts";
import { isDamage } from "../table/damage.ts";
import { keysIn, keysOf, rangeOf } from "../table/keys.ts";
import { DEAD_LETTER, EXTENT, FIRST_KEY, type MessageRow } from "../table/message_statements.ts";
import type { HeldMessage } from "../table/message_table.ts";
import { spanOf } from "../table/runs.ts";
import { type LaneKey, SqliteMailbox } from "../table/sqlite_mailbox.ts";
import { Claims } from "./claims.ts";
import type { InboxContext, InboxOptions } from "./context.ts";
import type { InboxObserver } from "./events.ts";
import { notePassed } from "./failures.ts";
import type { AckNote, ClaimedMessage, ClaimRequest, Inbox, InboxLane, Nack } from "./inbox.ts";
import { InboxTable } from "./inbox_table.ts";
import { SqliteInboxWriter } from "./inbox_writer.ts";
import { extendLease, redeem, selectClaim } from "./leases.ts";
import { giveBack } from "./nack.ts";
import { positionGiven } from "./seen_ids.ts";
import { rowsInRanges } from "./seen_ranges.ts";
import { InboxUpkeep } from "./upkeep.ts";

const selectLanes = sql(
  `SELECT id, peer, channel, waiting, dead_letters, received,
     (SELECT created_tick FROM inbox WHERE lane = l.id AND status < 4 ORDER BY position LIMIT 1) AS oldest_tick,
     (SELECT min(position) FROM inbox WHERE lane = l.id AND status < 4) AS head,
     (SELECT cause FROM inbox WHERE status > 1 AND status = 4 AND lane = l.id ORDER BY position DESC LIMIT 1) AS cause
   FROM inbox_lanes l ORDER BY peer, channel`,
  [],
  {
    id: "int",
    peer: "text",
    channel: "text",
    waiting: "int",
    dead_letters: "int",
    received: "int",
    oldest_tick: "int?",
    head: "int?",
    cause: "text?",
  },
);
const selectLeased = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span, members FROM inbox_claims CROSS JOIN inbox USING (position)
   WHERE leased AND until_tick > ? AND status < 4 ORDER BY position`,
  ["int"],
  { ...EXTENT, lane: "int" },
);
const selectKeys = sql(
  `SELECT ${FIRST_KEY.inbox} AS first, position AS key, span, members FROM inbox LEFT JOIN inbox_claims USING (position)
   WHERE lane = ? AND status < 4 AND position > ? AND NOT coalesce(leased AND until_tick > ?, 0) ORDER BY position`,
  ["int", "int", "int"],
  EXTENT,
);
const selectSenders = sql("SELECT DISTINCT peer FROM inbox_lanes", [], { peer: "text" });
const deleteClaim = sql("DELETE FROM inbox_claims WHERE position = ?", ["int"]);

/** The inbox of a node, in its SQLite store. */
export class SqliteInbox extends SqliteMailbox<InboxStatus, InboxLane> implements Inbox {
  declare protected readonly table: InboxTable;
  readonly upkeep: InboxUpkeep;
  readonly #context: InboxContext;
  readonly #claims: Claims;

  constructor(options: InboxOptions, log: Log) {
    const { store, audit } = options;
    super(store.db, new InboxTable(store, log), audit);
    this.#context = { ...options, table: this.table, arriving: new Listeners() };
    this.#claims = new Claims(this.#context);
    this.upkeep = new InboxUpkeep(this.#context);
  }

  /** Adds one who hears what this process does to the inbox's messages. */
  observe(observer: InboxObserver): void {
    this.table.observers.push(observer);
  }

  async claim(request: ClaimRequest): Promise<ClaimedMessage[]> {
    const { clock, watcher } = this.db;
    const deadlineMs = clock.monotonicMs() + request.waitMs;
    while (!request.signal?.aborted) {
      // Listening starts before the look, so that no arrival falls between the two.
      const changed = new AbortController();
      const wake = (): void => changed.abort(null);
      const stops = [watcher.listen("inbox", wake), this.#context.arriving.add(wake)];
      request.signal?.addEventListener("abort", wake);
      try {
        const { messages, freeInMs } = await this.db.write((tx) => this.#claims.take(tx, request));
        const leftMs = deadlineMs - clock.monotonicMs();
        if (messages.length > 0 || (leftMs <= 0 && freeInMs > 0)) return messages;
        await sleep(clock, Math.max(0, Math.min(leftMs, freeInMs)), changed.signal);
      } finally {
        for (const stop of stops) stop();
        request.signal?.removeEventListener("abort", wake);
      }
    }
    return [];
  }

  ack(receipts: readonly string[], channels?: readonly string[], note: AckNote = {}): Promise<number> {
    return this.#withReceipts(receipts, channels, (tx, rows) => {
      for (const row of rows) this.table.remove(tx, row, { kind: "consumed", note });
      notePassed(tx, rows);
    });
  }

  nack(receipts: readonly string[], nack: Nack = {}, channels?: readonly string[]): Promise<number> {
    return this.#withReceipts(receipts, channels, (tx, rows) => giveBack(tx, this.#context, rows, nack));
  }

  extend(receipts: readonly string[], leaseMs: number, channels?: readonly string[]): Promise<number> {
    return this.#withReceipts(receipts, channels, (tx, rows) => {
      for (const { key } of rows) extendLease(tx, key, this.db.steady.now() + leaseMs);
    });
  }

  async payload(receipt: string): Promise<{ channel: string; size: number; chunks: AsyncIterable<Uint8Array> }> {
    const { db, table } = this;
    const [message] = table.messages(db.reader, redeem(db.reader, this.#context, [receipt]).map(({ key }) => key));
    if (!message) throw new StoreError("not_found", "This receipt is no longer good. Claim the message again.");
    const setAside = async (error: unknown): Promise<never> => {
      await db.write((tx) => {
        // The file is also gone, and rightly, if the message was acked meanwhile.
        const [held] = table.messages(tx, [message.key]);
        if (held?.id === message.id && isDamage(error)) table.deadLetterDamaged(tx, rangeOf(held.row));
      });
      throw error;
    };
    const stored = await Promise.try(() => table.payload(db.reader, message)).catch(setAside);
    async function* chunks(): AsyncGenerator<Uint8Array> {
      try {
        yield* stored;
      } catch (error) {
        await setAside(error);
      }
    }
    return { channel: message.row.channel, size: message.size, chunks: chunks() };
  }

  writerFor(peer: string): InboxWriter {
    return new SqliteInboxWriter(this.#context, this.upkeep, peer);
  }

  protected allLanes(): Promise<InboxLane[]> {
    const nowTick = this.db.steady.now();
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const leases = Map.groupBy(reader.all(selectLeased, nowTick), ({ lane }) => lane);
        return reader.all(selectLanes).map(({ id, waiting, dead_letters, oldest_tick, head, cause, ...lane }) => {
          const leased = spanOf(leases.get(id) ?? []);
          const oldestMs = oldest_tick === null ? null : Math.max(0, nowTick - oldest_tick);
          const claim = head === null ? undefined : reader.get(selectClaim, head);
          return {
            ...lane,
            counts: { ready: waiting - leased, leased, dead_letter: dead_letters },
            oldestMs,
            lastDeadLetterCause: cause as DeadLetterCause | null ?? undefined,
            headClaim: claim && { isLease: claim.leased === 1, endsInMs: claim.until_tick - nowTick },
          };
        });
      })
    );
  }

  protected waitingKeys(reader: Reader, lane: LaneKey, after: number, limit: number, status?: InboxStatus): number[] {
    const nowTick = this.db.steady.now();
    const rows = status === "leased"
      ? reader.all(selectLeased, nowTick).filter((row) => row.lane === lane.id)
      : reader.each(selectKeys, lane.id, after, status === "ready" ? nowTick : Number.MAX_SAFE_INTEGER);
    return keysIn(rows, after, limit);
  }

  protected keysOfId(reader: Reader, id: string): number[] {
    const listed = reader.all(selectSenders).flatMap(({ peer }) => positionGiven(reader, peer, id) ?? []);
    const inRanges = rowsInRanges(reader, id).flatMap((key) =>
      keysOf(reader.get(this.table.statements.selectRow, key)!)
    );
    return [...new Set([...listed, ...inRanges])];
  }

  protected stateOf(reader: Reader, { row }: HeldMessage): { status: InboxStatus; attempts: number } {
    const claim = reader.get(selectClaim, row.key);
    const leased = claim?.leased === 1 && claim.until_tick > this.db.steady.now();
    return {
      status: row.status === DEAD_LETTER ? "dead_letter" : leased ? "leased" : "ready",
      attempts: claim?.attempts ?? 0,
    };
  }

  protected restart(tx: Transaction, row: MessageRow): void {
    tx.run(deleteClaim, row.key);
    this.table.tellOfRow(tx, row, { kind: "retried" });
  }

  #withReceipts(
    receipts: readonly string[],
    channels: readonly string[] | undefined,
    change: (tx: Transaction, rows: MessageRow[]) => void,
  ): Promise<number> {
    return this.db.write((tx) => {
      const held = redeem(tx, this.#context, receipts, channels);
      change(tx, this.table.splitHeld(tx, held));
      return held.length;
    });
  }
}
