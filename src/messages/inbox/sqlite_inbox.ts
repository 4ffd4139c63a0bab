import { StoreError, StowlineError } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import type { Log } from "../../base/log.ts";
import type { InboxWriter, Message } from "../../base/message/delivery.ts";
import { composed } from "../../base/text/names.ts";
import { sleep } from "../../base/time/clock.ts";
import { deliveryPolicyOf, unknownConsumer } from "../../channels/delivery_policy.ts";
import type { Transaction } from "../../store/sql.ts";
import { DAMAGED, isDamage, unlessDamaged } from "../table/damage.ts";
import type { MessageRow } from "../table/message_statements.ts";
import type { LaneName } from "../table/room.ts";
import { spanOf } from "../table/runs.ts";
import { storeMessages } from "./append.ts";
import { Claims } from "./claims.ts";
import type { InboxOptions } from "./context.ts";
import { arrangeChannel } from "./copies/arrange.ts";
import { giveCopiesBack, noteCopiesPassed } from "./copies/copy_failures.ts";
import { extendCopyLease, redeemCopies, splitRedeemed } from "./copies/copy_receipts.ts";
import type { CopyRow } from "./copies/copy_rows.ts";
import { CopyTable } from "./copies/copy_table.ts";
import type { ConsumerQueue } from "./copies/queues.ts";
import type { InboxObserver } from "./events.ts";
import { notePassed } from "./failures.ts";
import type { AckNote, ClaimedMessage, ClaimRequest, Inbox, LeasedPayload, Nack } from "./inbox.ts";
import { InboxMailbox } from "./inbox_mailbox.ts";
import { InboxTable } from "./inbox_table.ts";
import { SqliteInboxWriter } from "./inbox_writer.ts";
import { extendLease, redeem } from "./leases.ts";
import { giveBack } from "./nack.ts";
import { InboxUpkeep } from "./upkeep.ts";

/** What some receipts stand for, in rows of their own. */
interface Redeemed {
  readonly rows: readonly MessageRow[];
  readonly copies: readonly { queue: ConsumerQueue; rows: CopyRow[] }[];
}

/** The inbox of a node, in its SQLite store. */
export class SqliteInbox extends InboxMailbox implements Inbox {
  readonly upkeep: InboxUpkeep = new InboxUpkeep(this.context);
  readonly #claims = new Claims(this.context);

  constructor(options: InboxOptions, log: Log) {
    const table = new InboxTable(options.store, log);
    super({ ...options, table, copies: new CopyTable(table, options.store, log), arriving: new Listeners() });
  }

  /** Adds one who hears what this process does to the inbox's messages. */
  observe(observer: InboxObserver): void {
    this.context.table.observers.push(observer);
  }

  /** Has to be called in the transaction that changes or removes a channel. */
  followChannel(tx: Transaction, channel: string): void {
    arrangeChannel(tx, this.context, channel);
  }

  checkConsumer(consumer: string, channels?: readonly string[]): void {
    const refusal = (): StowlineError | undefined => unknownConsumer(this.context.channels.list(), consumer, channels);
    if (!refusal()) return;
    // A command may have added it a moment ago.
    this.db.watcher.check();
    const error = refusal();
    if (error) throw error;
  }

  async claim(request: ClaimRequest): Promise<ClaimedMessage[]> {
    const { clock, watcher } = this.db;
    const deadlineMs = clock.monotonicMs() + request.waitMs;
    let hasWaited = false;
    while (!request.signal?.aborted) {
      if (request.consumer !== undefined) this.checkConsumer(request.consumer, request.channels);
      // Listening starts before the look, so that no arrival falls between the two.
      const changed = new AbortController();
      const wake = (): void => changed.abort(null);
      const stops = [watcher.listen("inbox", wake, request.channels), this.context.arriving.add(wake)];
      request.signal?.addEventListener("abort", wake);
      try {
        const { messages, freeInMs } = await this.db.writer.writeLast((tx) =>
          this.#claims.take(tx, request, hasWaited)
        );
        const leftMs = deadlineMs - clock.monotonicMs();
        if (messages.length > 0 || (leftMs <= 0 && freeInMs > 0)) return messages;
        hasWaited = freeInMs < Infinity;
        await sleep(clock, Math.max(0, Math.min(leftMs, freeInMs)), changed.signal);
      } finally {
        for (const stop of stops) stop();
        request.signal?.removeEventListener("abort", wake);
      }
    }
    return [];
  }

  ack(receipts: readonly string[], channels?: readonly string[], note: AckNote = {}): Promise<number> {
    const { table, copies } = this.context;
    const change = { kind: "consumed", note } as const;
    return this.#withReceipts(receipts, channels, (tx, redeemed) => {
      table.removeAll(tx, redeemed.rows, change);
      notePassed(tx, redeemed.rows);
      for (const { queue, rows } of redeemed.copies) {
        noteCopiesPassed(tx, queue, rows);
        for (const row of rows) copies.remove(tx, queue, row, change);
      }
    });
  }

  nack(receipts: readonly string[], nack: Nack = {}, channels?: readonly string[]): Promise<number> {
    return this.#withReceipts(receipts, channels, (tx, { rows, copies }) => {
      const isOnlyLane = new Set(rows.map(({ lane }) => lane)).size + copies.length === 1;
      giveBack(tx, this.context, rows, nack, isOnlyLane);
      for (const { queue, rows } of copies) giveCopiesBack(tx, this.context, queue, rows, nack, isOnlyLane);
    });
  }

  extend(receipts: readonly string[], leaseMs: number, channels?: readonly string[]): Promise<number> {
    return this.#withReceipts(receipts, channels, (tx, { rows, copies }) => {
      const untilTick = this.db.steady.now() + leaseMs;
      for (const { key } of rows) extendLease(tx, key, untilTick);
      for (const row of copies.flatMap(({ rows }) => rows)) extendCopyLease(tx, row, untilTick);
    });
  }

  async payload(receipt: string): Promise<LeasedPayload> {
    const { db, table, context } = this;
    const keys = redeemCopies(db.reader, [receipt])[0]?.found[0]?.held ??
      redeem(db.reader, [receipt]).map(({ key }) => key);
    const [message] = table.messages(db.reader, keys);
    if (!message) throw new StoreError("not_found", "This receipt is no longer good. Claim the message again.");
    const setAside = async (error: unknown): Promise<never> => {
      await db.write((tx) => {
        // The file is also gone, and rightly, if the message was acked meanwhile.
        const [held] = table.messages(tx, [message.key]);
        if (held?.id !== message.id || !isDamage(error)) return;
        context.copies.deadLetterDamaged(tx, held.row.lane, held.key, DAMAGED);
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
    const { peer: from, channel } = message.row;
    const heading = unlessDamaged(() => table.content(db.reader, message));
    return { from, channel, heading, size: message.size, chunks: chunks() };
  }

  writerFor(peer: string): InboxWriter {
    return new SqliteInboxWriter(this.context, this.upkeep, peer);
  }

  /**
   * Puts messages with new ids at the end of a lane, as if its peer had sent them. It asks for no room. With `spool`,
   * there is one message, whose payload is in that file. With `consumer`, no other gets a copy.
   */
  enterWithin(
    tx: Transaction,
    lane: LaneName,
    messages: readonly (Message & { readonly size: number })[],
    spool: string | null,
    consumer?: string,
  ): void {
    const unknown = consumer === undefined
      ? undefined
      : unknownConsumer([{ name: lane.channel, ...deliveryPolicyOf(tx, lane.channel) }], consumer, [lane.channel]);
    if (unknown) throw unknown;
    const sizes = messages.map(({ size }) => size);
    const verdicts = storeMessages(tx, this.context, lane, messages, sizes, spool, consumer && composed(consumer));
    for (const verdict of verdicts) {
      if (verdict.kind === "rejected") throw new StowlineError("conflict", verdict.reason);
    }
  }

  #withReceipts(
    receipts: readonly string[],
    channels: readonly string[] | undefined,
    change: (tx: Transaction, redeemed: Redeemed) => void,
  ): Promise<number> {
    return this.db.writer.writeLast((tx) => {
      const held = redeem(tx, receipts, channels);
      const copies = held.length === receipts.length
        ? []
        : redeemCopies(tx, receipts, channels).map((each) => ({ queue: each.queue, rows: splitRedeemed(tx, each) }));
      change(tx, { rows: this.table.splitHeld(tx, held), copies });
      return held.length + spanOf(copies.flatMap(({ rows }) => rows));
    });
  }
}
