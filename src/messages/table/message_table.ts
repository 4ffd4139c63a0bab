import type { Log } from "../../base/log.ts";
import { type Content, decodeContent, hasMarks } from "../../base/message/content.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import type { Store } from "../../store/open.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { DeadLetterCause } from "../mailbox.ts";
import { expectsReply } from "../requests/request.ts";
import { DAMAGED, SPOOL_LOST, unlessDamaged } from "./damage.ts";
import { indexIn, keysOf, type LaneRange, rangeAt, rangeOf } from "./keys.ts";
import { membersOf, type RowMember } from "./members.ts";
import { DEAD_LETTER, type MessageRow, type MessageStatements, RETRYABLE } from "./message_statements.ts";
import { RowSeals } from "./row_seals.ts";
import { spanOf } from "./runs.ts";
import { lastHolderOf, releaseFile } from "./shared_files.ts";
import { splitRun } from "./split_run.ts";

const setUpdatedAt = sql("UPDATE outbox SET updated_at = ? WHERE sequence = ?", ["int", "int"]);

/** The reason of a dead letter whose time to live ran out. */
export const EXPIRED = "It expired: its time to live ran out before it was delivered.";

/** One message, and the row that holds it. */
export interface HeldMessage extends RowMember {
  readonly key: number;
  readonly row: MessageRow;
}

/**
 * The changes of state that the outbox and the inbox share. Each applies to a whole row, and keeps its lane's counters
 * true. To change some messages and not their neighbours, split them off first.
 */
export class MessageTable {
  readonly seals: RowSeals;
  /** A page of a list reads the same row for each of its messages. */
  readonly #opened = new WeakMap<MessageRow, Uint8Array[]>();

  constructor(readonly statements: MessageStatements, private readonly store: Store, private readonly log: Log) {
    this.seals = new RowSeals(statements.table, store.keys);
  }

  /** The number of a lane, which is added if it is new. */
  laneId(tx: Transaction, peer: string, channel: string): number {
    const lane = tx.get(this.statements.selectLane, peer, channel);
    if (lane) return lane.id;
    tx.queue(this.statements.insertLane, peer, channel);
    return this.laneId(tx, peer, channel);
  }

  /** The row that holds the message with this key. */
  row(reader: Reader, key: number): MessageRow | undefined {
    for (const row of reader.each(this.statements.selectRowsAround, key)) {
      if (indexIn(row, key) >= 0) return row;
    }
    return undefined;
  }

  /** Those of these keys' messages that are held. */
  messages(reader: Reader, keys: readonly number[]): HeldMessage[] {
    const known = new Map<number, HeldMessage>();
    return keys.flatMap((key) => {
      const row = known.has(key) ? undefined : this.row(reader, key);
      if (row) {
        const members = membersOf(row);
        keysOf(row).slice(0, members.length).forEach((key, index) => known.set(key, { ...members[index]!, key, row }));
      }
      return known.get(key) ?? [];
    });
  }

  /** The rows of the messages in a range, with any run split that also holds others. See `splitRun` for `pieceSpan`. */
  splitRange(tx: Transaction, range: LaneRange, pieceSpan?: number): MessageRow[] {
    const rows: MessageRow[] = [];
    let next = range.first;
    while (next <= range.last) {
      const row = tx.get(this.statements.selectLaneRowFrom, range.lane, next);
      if (!row || row.first > range.last) break;
      const holdsOthers = row.first < range.first || row.key > range.last;
      if (holdsOthers && splitRun(tx, this.statements, this.seals, row, range, pieceSpan).length > 0) continue;
      rows.push(row);
      next = row.key + 1;
    }
    return rows;
  }

  /** Like `splitRange`, for different messages that were read in this transaction. */
  splitHeld(tx: Transaction, messages: readonly Pick<HeldMessage, "key" | "row">[]): MessageRow[] {
    const rows: MessageRow[] = [];
    for (const own of Map.groupBy(messages, ({ row }) => row.key).values()) {
      const { row } = own[0]!;
      if (own.length === row.span) rows.push(row);
      else {rows.push(
          ...rangesOf(
            row,
            new Set(own.map(({ key }) => key)),
          ).flatMap((range) => this.splitRange(tx, range)),
        );}
    }
    return rows.sort((a, b) => a.key - b.key);
  }

  /** A message's content as `encodeContent` wrote it. Throws if it is damaged. */
  encodedContent(reader: Reader, { key, row }: HeldMessage): Uint8Array {
    if (!this.#opened.has(row)) {
      this.#opened.set(row, this.seals.open(row, reader.get(this.statements.selectSealed, row.key)!.sealed));
    }
    return this.#opened.get(row)![indexIn(row, key)]!;
  }

  /** A message's heading, with its payload unless that is large. Throws if it is damaged. */
  content(reader: Reader, message: HeldMessage): Content {
    return decodeContent(this.encodedContent(reader, message));
  }

  /** A message's payload. It opens what it can at once, so that damage shows before a byte is promised to anyone. */
  payload(reader: Reader, message: HeldMessage): AsyncIterable<Uint8Array> {
    if (message.row.spool !== null) return this.store.spool.open(reader, message.row.spool).read();
    return ReadableStream.from([this.content(reader, message).payload]);
  }

  /** Why a row was last turned away, or became a dead letter. */
  reason(row: MessageRow): string | null {
    const { sealed_reason: sealed } = row;
    return sealed && (unlessDamaged(() => this.seals.openReason(row, sealed)) ?? "The stored reason is damaged.");
  }

  markRetryable(tx: Transaction, row: MessageRow, reason: string): void {
    tx.queue(this.statements.setAside, RETRYABLE, null, this.seals.sealReason(row, reason), row.key);
    this.#noteChange(tx, row);
  }

  /** Makes the waiting messages in a range dead letters. Returns their rows. */
  deadLetter(tx: Transaction, range: LaneRange, cause: DeadLetterCause, reason: string): MessageRow[] {
    const rows = this.splitRange(tx, range).filter(({ status }) => status !== DEAD_LETTER);
    for (const row of rows) {
      tx.queue(this.statements.setAside, DEAD_LETTER, cause, this.seals.sealReason(row, reason), row.key);
      this.#noteChange(tx, row);
      this.adjustCounts(tx, row.lane, -row.span, row.span, 0);
      tx.afterCommit(() => this.#logDeadLetters(row, cause));
    }
    return rows;
  }

  /** Makes dead letters of a row that does not open. For a run, the reason and the log name all that it held. */
  deadLetterDamaged(tx: Transaction, range: LaneRange): void {
    const row = tx.get(this.statements.selectLaneRowFrom, range.lane, range.first);
    if (!row || row.span === 1) {
      this.deadLetter(tx, range, "damaged", DAMAGED);
      return;
    }
    const { peer, channel, span, sequence: last } = row;
    const first = membersOf(row)[0]?.sequence ?? last;
    const extent = `The damage took ${span} messages of this channel that shared a row: sequences ${first} to ${last}.`;
    this.deadLetter(tx, range, "damaged", `${DAMAGED} ${extent}`);
    const fields = {
      box: this.statements.table,
      peer,
      channel,
      count: span,
      first_sequence: first,
      last_sequence: last,
    };
    tx.afterCommit(() => this.log.error("a damaged row took several messages", fields));
  }

  /** A request is removed instead. Its sender has been told of the timeout, and no retry may bring it back. */
  deadLetterExpired(tx: Transaction, ranges: readonly LaneRange[]): void {
    const rows = ranges.flatMap((range) => this.deadLetter(tx, range, "expired", EXPIRED));
    const requests = rows.flatMap((row) => this.requestsIn(tx, row));
    for (const row of this.splitHeld(tx, this.messages(tx, requests))) this.remove(tx, row);
    const count = spanOf(rows.filter(({ channel }) => !isOwnChannel(channel))) - requests.length;
    const fields = { box: this.statements.table, count };
    if (count > 0) tx.afterCommit(() => this.log.warn("messages expired and became dead letters", fields));
  }

  /** Makes a dead letter of the message whose spool file is missing. */
  deadLetterSpoolOwner(tx: Transaction, spoolName: string): void {
    for (const { lane, key } of tx.all(this.statements.selectBySpool, spoolName)) {
      this.deadLetter(tx, rangeAt(lane, key), "damaged", SPOOL_LOST);
    }
  }

  /** When the next waiting message expires. Undefined if none has a time to live. */
  nextExpiryTick(reader: Reader): number | undefined {
    return reader.get(this.statements.selectNextExpiry)?.expires_tick ?? undefined;
  }

  /** Makes a row pending again. */
  revive(tx: Transaction, row: MessageRow): void {
    tx.queue(this.statements.revive, row.key);
    this.#noteChange(tx, row);
    const revived = row.status === DEAD_LETTER ? row.span : 0;
    this.adjustCounts(tx, row.lane, revived, -revived, 0);
  }

  /** Deletes a row, and with the commit its spool file, unless another row has that too. */
  remove(tx: Transaction, row: MessageRow): void {
    this.deleteRow(tx, row);
    const dead = row.status === DEAD_LETTER ? row.span : 0;
    const holder = row.spool !== null && this.statements.table === "outbox" ? lastHolderOf(tx, row.spool) : undefined;
    const wasCountedLater = holder !== undefined && holder.key > row.key;
    this.adjustCounts(tx, row.lane, dead - row.span, -dead, (wasCountedLater ? row.size : 0) - row.bytes);
    if (holder && !wasCountedLater) this.adjustCounts(tx, holder.lane, 0, 0, row.size);
    if (row.spool !== null && !holder) releaseFile(tx, this.store.spool, row.spool);
  }

  /** Adds to a lane's counters. Any change in the inbox may free a message for a consumer that is waiting. */
  adjustCounts(tx: Transaction, lane: number, waiting: number, deadLetters: number, bytes: number): void {
    tx.queue(this.statements.adjustCounts, waiting, deadLetters, bytes, lane);
    if (this.statements.table === "inbox") this.store.db.watcher.announce(tx, "inbox", { lane });
  }

  /** The keys of a row's messages that are requests. */
  requestsIn(reader: Reader, row: MessageRow): number[] {
    const { sealed } = reader.get(this.statements.selectSealed, row.key)!;
    const isRequest = (content: Uint8Array): boolean => hasMarks(content) && expectsReply(decodeContent(content));
    const flags = unlessDamaged(() => this.seals.open(row, sealed).map(isRequest)) ?? [];
    return keysOf(row).filter((_, index) => flags[index]);
  }

  protected deleteRow(tx: Transaction, { key }: MessageRow): void {
    tx.queue(this.statements.deleteRow, key);
  }

  #noteChange(tx: Transaction, row: MessageRow): void {
    if (this.statements.table === "outbox") tx.queue(setUpdatedAt, this.store.db.clock.wallMs(), row.key);
  }

  #logDeadLetters(row: MessageRow, cause: DeadLetterCause): void {
    const { peer, channel } = row;
    // A whole backlog can expire or lose its peer at once, and damage takes a whole run. Each is reported in one line.
    const isSummed = cause === "expired" || cause === "peer_removed" || (cause === "damaged" && row.span > 1);
    const level = isSummed ? "debug" : "warn";
    for (const { id } of membersOf(row)) {
      const fields = { box: this.statements.table, peer, channel, message_id: id, cause };
      this.log[level]("a message became a dead letter", fields);
    }
  }
}

/** The chosen keys of one row, with neighbours joined. */
function rangesOf(row: MessageRow, chosen: ReadonlySet<number>): LaneRange[] {
  const ranges: LaneRange[] = [];
  let joins = false;
  for (const key of keysOf(row)) {
    if (chosen.has(key)) ranges.push({ lane: row.lane, first: joins ? ranges.pop()!.first : key, last: key });
    joins = chosen.has(key);
  }
  return ranges.length > 0 ? ranges : [rangeOf(row)];
}
