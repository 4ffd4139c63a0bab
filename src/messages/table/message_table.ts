import { type Content, decodeContent } from "../../base/message/content.ts";
import { hasCode } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Store } from "../../store/open.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { cutRun } from "./cut_run.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import { DEAD_LETTER, type MessageRow, type MessageStatements, RETRYABLE } from "./message_statements.ts";
import { RowSeals } from "./row_seals.ts";
import { covers, firstKey, type KeyRange, memberOf, rangesOf, spanOf } from "./runs.ts";

/** What a message costs beside its content once it has a row of its own, roughly, for the quota. */
export const ROW_OVERHEAD_BYTES = 200;

export const EXPIRED = "It expired: its time to live ran out before it was delivered.";
export const DAMAGED = "Its stored content is damaged and does not open. Send it again, or restore a backup.";
export const SPOOL_LOST = "Its spool file is missing. Send it again, or restore a backup.";

/** One message, and the row that holds it. */
export interface HeldMessage {
  readonly key: number;
  readonly id: string;
  readonly sequence: number;
  readonly size: number;
  readonly row: MessageRow;
}

export function isDamage(error: unknown): boolean {
  return hasCode(error, "decryption", "serialization", "not_found");
}

/**
 * The changes of state that the outbox and the inbox share. Each applies to a whole row, and keeps its lane's counters
 * true. To change some messages and not their neighbours, `carve` them out first.
 */
export class MessageTable {
  readonly seals: RowSeals;
  /** A page of a list reads the same row for each of its messages. */
  readonly #opened = new WeakMap<MessageRow, Uint8Array[]>();

  constructor(readonly statements: MessageStatements, private readonly store: Store, private readonly log: Log) {
    this.seals = new RowSeals(statements.table, store.keys);
  }

  laneId(tx: Transaction, peer: string, channel: string): number {
    const lane = tx.get(this.statements.selectLane, peer, channel);
    if (lane) return lane.id;
    tx.run(this.statements.insertLane, peer, channel);
    return this.laneId(tx, peer, channel);
  }

  /** The row that holds the message with this key. */
  row(reader: Reader, key: number): MessageRow | undefined {
    const row = reader.get(this.statements.selectRowFrom, key);
    return covers(row, key) ? row : undefined;
  }

  /** Those of these keys' messages that are held. */
  messages(reader: Reader, keys: readonly number[]): HeldMessage[] {
    let row: MessageRow | undefined;
    return keys.flatMap((key) => {
      if (!covers(row, key)) row = this.row(reader, key);
      return row ? [{ key, ...memberOf(row, key - firstKey(row)), row }] : [];
    });
  }

  /** The rows of the messages in a range, with any run cut that also holds others. See `cutRun` for `bite`. */
  splitRange(tx: Transaction, range: KeyRange, bite = range[1] - range[0] + 1): MessageRow[] {
    const rows: MessageRow[] = [];
    for (let [next, last] = range; next <= last;) {
      const row = tx.get(this.statements.selectRowFrom, next);
      if (!row || firstKey(row) > last) break;
      if (firstKey(row) < next || row.key > last) cutRun(tx, this.statements, this.seals, row, range, bite);
      else next = rows[rows.push(row) - 1]!.key + 1;
    }
    return rows;
  }

  /** Like `carve`, for different messages that were read in this transaction. */
  splitHeld(tx: Transaction, messages: readonly Pick<HeldMessage, "key" | "row">[]): MessageRow[] {
    const inRuns = messages.filter(({ row }) => row.span > 1).map(({ key }) => key).sort((a, b) => a - b);
    const alone = messages.filter(({ row }) => row.span === 1).map(({ row }) => row);
    return alone.concat(rangesOf(inRuns).flatMap((range) => this.splitRange(tx, range))).sort((a, b) => a.key - b.key);
  }

  encodedContent(reader: Reader, { key, row }: HeldMessage): Uint8Array {
    if (!this.#opened.has(row)) {
      this.#opened.set(row, this.seals.open(row, reader.get(this.statements.selectSealed, row.key)!.sealed));
    }
    return this.#opened.get(row)![key - firstKey(row)]!;
  }

  content(reader: Reader, message: HeldMessage): Content {
    return decodeContent(this.encodedContent(reader, message));
  }

  /** Opens what it can at once, so that damage shows before the first byte is promised to anyone. */
  payload(reader: Reader, message: HeldMessage): AsyncIterable<Uint8Array> {
    if (message.row.spool !== null) return this.store.spool.open(reader, message.row.spool).read();
    return ReadableStream.from([this.content(reader, message).payload]);
  }

  reason(row: MessageRow): string | null {
    try {
      return row.sealed_reason && this.seals.openReason(row, row.sealed_reason);
    } catch (error) {
      if (isDamage(error)) return "The stored reason is damaged.";
      throw error;
    }
  }

  markRetryable(tx: Transaction, row: MessageRow, reason: string): void {
    tx.run(this.statements.setAside, RETRYABLE, null, this.seals.sealReason(row, reason), row.key);
  }

  /** Makes the waiting messages in a range dead letters. Returns their rows. */
  deadLetter(tx: Transaction, range: KeyRange, cause: DeadLetterCause, reason: string): MessageRow[] {
    const rows = this.splitRange(tx, range).filter(({ status }) => status !== DEAD_LETTER);
    for (const row of rows) {
      tx.run(this.statements.setAside, DEAD_LETTER, cause, this.seals.sealReason(row, reason), row.key);
      tx.run(this.statements.adjustCounts, -row.span, row.span, row.lane);
      tx.afterCommit(() => this.#logDeath(row, cause));
    }
    return rows;
  }

  deadLetterExpired(tx: Transaction, ranges: readonly KeyRange[]): void {
    const count = spanOf(ranges.flatMap((range) => this.deadLetter(tx, range, "expired", EXPIRED)));
    const fields = { box: this.statements.table, count };
    if (count > 0) tx.afterCommit(() => this.log.warn("messages expired and became dead letters", fields));
  }

  deadLetterSpoolOwner(tx: Transaction, spoolName: string): void {
    for (const { key } of tx.all(this.statements.selectBySpool, spoolName)) {
      this.deadLetter(tx, [key, key], "damaged", SPOOL_LOST);
    }
  }

  /** Undefined if no waiting message has a time to live. */
  nextExpiryTick(reader: Reader): number | undefined {
    return reader.get(this.statements.selectNextExpiry)?.expires_tick ?? undefined;
  }

  revive(tx: Transaction, row: MessageRow): void {
    tx.run(this.statements.revive, row.key);
    const revived = row.status === DEAD_LETTER ? row.span : 0;
    tx.run(this.statements.adjustCounts, revived, -revived, row.lane);
  }

  remove(tx: Transaction, row: MessageRow): void {
    tx.run(this.statements.deleteRow, row.key);
    const dead = row.status === DEAD_LETTER ? row.span : 0;
    tx.run(this.statements.adjustCounts, dead - row.span, -dead, row.lane);
    if (row.spool !== null) this.store.spool.remove(tx, row.spool);
  }

  #logDeath(row: MessageRow, cause: DeadLetterCause): void {
    const { peer, channel } = row;
    for (let index = 0; index < row.span; index++) {
      const fields = { box: this.statements.table, peer, channel, message_id: memberOf(row, index).id, cause };
      // A backlog can expire all at once, which its sweep reports in one line.
      this.log[cause === "expired" ? "debug" : "warn"]("a message became a dead letter", fields);
    }
  }
}
