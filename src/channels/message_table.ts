import { utf8 } from "../base/bytes.ts";
import { type Content, decodeContent } from "../base/content.ts";
import { hasCode } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import type { Store } from "../store/open.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import type { Cause } from "./mailbox.ts";
import { DEAD_LETTER, type MessageRow, type MessageStatements, RETRYABLE } from "./message_statements.ts";

const MAX_REASON_LENGTH = 2000;
/** A row's columns and index entries, roughly, for the quota. */
export const ROW_OVERHEAD_BYTES = 200;

export const EXPIRED = "It expired: its time to live ran out before it was delivered.";
export const DAMAGED = "Its stored content is damaged and does not open. Send it again, or restore a backup.";
export const SPOOL_LOST = "Its spool file is missing. Send it again, or restore a backup.";

/** The associated data of a message's content. It names the lane, so that a row cannot be sent to another peer. */
export function contentIdentity(table: string, peer: string, channel: string, messageId: string): string {
  return `${table}/${peer}/${channel}/${messageId}`;
}

/** A reason is sealed too: whoever gave it may have quoted the message. */
export function reasonIdentity(table: string, peer: string, channel: string, messageId: string): string {
  return contentIdentity(`${table}.reason`, peer, channel, messageId);
}

export function isDamage(error: unknown): boolean {
  return hasCode(error, "decryption", "serialization", "not_found");
}

/** The changes of state that the outbox and the inbox share. Each keeps its lane's counters true. */
export class MessageTable {
  constructor(readonly statements: MessageStatements, private readonly store: Store, private readonly log: Log) {}

  laneId(tx: Transaction, peer: string, channel: string): number {
    const lane = tx.get(this.statements.selectLane, peer, channel);
    if (lane) return lane.id;
    tx.run(this.statements.insertLane, peer, channel);
    return this.laneId(tx, peer, channel);
  }

  row(reader: Reader, key: number): MessageRow | undefined {
    return reader.get(this.statements.selectRow, key);
  }

  seal(peer: string, channel: string, messageId: string, content: Uint8Array): Uint8Array {
    return this.store.keys.cipher.seal(content, contentIdentity(this.statements.table, peer, channel, messageId));
  }

  open(peer: string, channel: string, messageId: string, sealed: Uint8Array): Uint8Array {
    return this.store.keys.cipher.open(sealed, contentIdentity(this.statements.table, peer, channel, messageId));
  }

  content(reader: Reader, row: MessageRow): Content {
    const { sealed } = reader.get(this.statements.selectSealed, row.key)!;
    return decodeContent(this.open(row.peer, row.channel, row.message_id, sealed));
  }

  /** Opens what it can at once, so that damage shows before the first byte is promised to anyone. */
  payload(reader: Reader, row: MessageRow): AsyncIterable<Uint8Array> {
    if (row.spool !== null) return this.store.spool.open(reader, row.spool).read();
    return ReadableStream.from([this.content(reader, row).payload]);
  }

  reason(row: MessageRow): string | null {
    if (!row.sealed_reason) return null;
    try {
      return new TextDecoder().decode(this.store.keys.cipher.open(row.sealed_reason, this.#reasonIdentity(row)));
    } catch (error) {
      if (isDamage(error)) return "The stored reason is damaged.";
      throw error;
    }
  }

  markRetryable(tx: Transaction, row: MessageRow, reason: string): void {
    tx.run(this.statements.setAside, RETRYABLE, null, this.#sealReason(row, reason), row.key);
  }

  /** Makes a waiting message a dead letter. */
  bury(tx: Transaction, key: number, cause: Cause, reason: string): void {
    const row = this.row(tx, key);
    if (!row || row.status === DEAD_LETTER) return;
    tx.run(this.statements.setAside, DEAD_LETTER, cause, this.#sealReason(row, reason), key);
    tx.run(this.statements.adjustCounts, -1, 1, row.lane);
    const fields = {
      box: this.statements.table,
      peer: row.peer,
      channel: row.channel,
      message_id: row.message_id,
      cause,
    };
    // A backlog can expire all at once, which its sweep reports in one line.
    tx.afterCommit(() => this.log[cause === "expired" ? "debug" : "warn"]("a message became a dead letter", fields));
  }

  buryExpired(tx: Transaction, keys: readonly { key: number }[]): void {
    for (const { key } of keys) this.bury(tx, key, "expired", EXPIRED);
    const fields = { box: this.statements.table, count: keys.length };
    if (keys.length > 0) tx.afterCommit(() => this.log.warn("messages expired and became dead letters", fields));
  }

  burySpoolOwner(tx: Transaction, spoolName: string): void {
    for (const { key } of tx.all(this.statements.selectBySpool, spoolName)) this.bury(tx, key, "damaged", SPOOL_LOST);
  }

  /** Undefined if no waiting message has a time to live. */
  nextExpiryTick(reader: Reader): number | undefined {
    return reader.get(this.statements.selectNextExpiry)?.expires_tick ?? undefined;
  }

  revive(tx: Transaction, row: MessageRow): void {
    tx.run(this.statements.revive, row.key);
    const revived = Number(row.status === DEAD_LETTER);
    tx.run(this.statements.adjustCounts, revived, -revived, row.lane);
  }

  remove(tx: Transaction, row: MessageRow): void {
    tx.run(this.statements.deleteRow, row.key);
    const dead = Number(row.status === DEAD_LETTER);
    tx.run(this.statements.adjustCounts, dead - 1, -dead, row.lane);
    if (row.spool !== null) this.store.spool.remove(tx, row.spool);
  }

  #sealReason(row: MessageRow, reason: string): Uint8Array {
    return this.store.keys.cipher.seal(utf8(reason.slice(0, MAX_REASON_LENGTH)), this.#reasonIdentity(row));
  }

  #reasonIdentity(row: MessageRow): string {
    return reasonIdentity(this.statements.table, row.peer, row.channel, row.message_id);
  }
}
