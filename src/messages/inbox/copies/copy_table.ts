import { utf8 } from "../../../base/bytes/bytes.ts";
import type { Log } from "../../../base/log.ts";
import type { Store } from "../../../store/open.ts";
import type { Transaction } from "../../../store/sql.ts";
import type { DeadLetterCause } from "../../mailbox.ts";
import { unlessDamaged } from "../../table/damage.ts";
import { keysOf, rangeAt } from "../../table/keys.ts";
import { DEAD_LETTER } from "../../table/message_statements.ts";
import { EXPIRED } from "../../table/message_table.ts";
import { MAX_REASON_LENGTH } from "../../table/row_seals.ts";
import type { InboxChange } from "../events.ts";
import type { InboxTable } from "../inbox_table.ts";
import { type CopyRow, freshState, removeRow, rowsHolding, splitOff, updateRow } from "./copy_rows.ts";
import { dropIdleQueues } from "./lane_queues.ts";
import { type ConsumerQueue, copyReasonIdentity, nameOf, queuesOf } from "./queues.ts";

/** A whole backlog can meet these at once, so their reason is not stored with each row. */
export const FIXED_REASONS: Readonly<Partial<Record<DeadLetterCause, string>>> = {
  expired: EXPIRED,
  consumer_removed: "Its consumer was removed from the channel before it took this copy.",
};

/** Why copies become dead letters. */
export type CopyDeath = Omit<Extract<InboxChange, { kind: "dead_letter" }>, "kind">;

/** The changes of state of copies. Each applies to a whole row, tells the observers, and wakes waiting claims. */
export class CopyTable {
  constructor(private readonly table: InboxTable, private readonly store: Store, private readonly log: Log) {}

  /** Removes copies that are consumed or purged, and each message whose last copy that was. */
  remove(tx: Transaction, queue: ConsumerQueue, row: CopyRow, change: InboxChange): void {
    removeRow(tx, row);
    const positions = keysOf(row);
    const queues = queuesOf(tx, queue.lane);
    const stay = new Set<number>();
    for (const other of queues) {
      if (other.id === queue.id || stay.size === positions.length) continue;
      for (const position of rowsHolding(tx, other.id, positions).flatMap(({ held }) => held)) stay.add(position);
    }
    const leave = positions.filter((position) => !stay.has(position));
    if (stay.size > 0) this.#tell(tx, queue, change, false, () => positions.filter((position) => stay.has(position)));
    if (leave.length > 0) this.#tell(tx, queue, change, true, () => leave);
    this.table.release(tx, leave);
    this.wake(tx, queue);
    dropIdleQueues(tx, queues);
  }

  deadLetter(tx: Transaction, queue: ConsumerQueue, row: CopyRow, death: CopyDeath): void {
    const { cause, reason } = death;
    const isFixed = cause in FIXED_REASONS;
    const sealed_reason = isFixed
      ? null
      : this.store.keys.cipher.seal(utf8(reason.slice(0, MAX_REASON_LENGTH)), copyReasonIdentity(queue));
    updateRow(tx, row, { status: DEAD_LETTER, cause, sealed_reason });
    this.tell(tx, queue, row, { kind: "dead_letter", ...death });
    this.wake(tx, queue);
    if (isFixed) return;
    const about = { box: "inbox", peer: queue.peer, channel: queue.channel, consumer: nameOf(queue), cause };
    const ids = this.table.messages(tx, keysOf(row)).map(({ id }) => id);
    tx.afterCommit(() => {
      for (const message_id of ids) this.log.warn("a message became a dead letter", { ...about, message_id });
    });
  }

  /** Makes dead letters of every consumer's waiting copies at these positions, but those that `spares`. */
  deadLetterAll(
    tx: Transaction,
    lane: number,
    positions: readonly number[],
    death: CopyDeath,
    spares: (row: CopyRow) => boolean = () => false,
  ): { spared: number[] } {
    const spared: number[] = [];
    let count = 0;
    for (const queue of queuesOf(tx, lane)) {
      for (const { row, held } of rowsHolding(tx, queue.id, positions)) {
        if (row.status === DEAD_LETTER) continue;
        if (spares(row)) {
          spared.push(...held);
          continue;
        }
        for (const piece of splitOff(tx, row, held)) this.deadLetter(tx, queue, piece, death);
        count += held.length;
      }
    }
    if (death.cause === "expired" && count > 0) {
      tx.afterCommit(() => this.log.warn("messages expired and became dead letters", { box: "inbox", count }));
    }
    return { spared };
  }

  /** Sets aside a large message whose file does not open, whether its lane has copies or not. */
  deadLetterDamaged(tx: Transaction, lane: number, key: number, reason: string): void {
    if (queuesOf(tx, lane).length > 0) this.deadLetterAll(tx, lane, [key], { cause: "damaged", reason });
    else this.table.deadLetter(tx, rangeAt(lane, key), "damaged", reason);
  }

  /** Gives copies a fresh start. */
  revive(tx: Transaction, queue: ConsumerQueue, row: CopyRow): CopyRow {
    const revived = updateRow(tx, row, freshState(this.store.db.steady.now()));
    this.tell(tx, queue, row, { kind: "retried" });
    this.wake(tx, queue);
    return revived;
  }

  /** Why copies became dead letters. */
  reason(queue: ConsumerQueue, { cause, sealed_reason: sealed }: CopyRow): string | null {
    if (!sealed) return FIXED_REASONS[cause as DeadLetterCause] ?? null;
    const plain = unlessDamaged(() => this.store.keys.cipher.open(sealed, copyReasonIdentity(queue)));
    return plain ? new TextDecoder().decode(plain) : "The stored reason is damaged.";
  }

  /** Tells the observers of a change that leaves the copies in their queue. */
  tell(tx: Transaction, queue: ConsumerQueue, row: CopyRow, change: InboxChange): void {
    this.#tell(tx, queue, change, false, () => keysOf(row));
  }

  /** Makes the claims that wait look again, in every process. */
  wake(tx: Transaction, { lane }: Pick<ConsumerQueue, "lane">): void {
    this.table.adjustCounts(tx, lane, 0, 0, 0);
  }

  #tell(tx: Transaction, queue: ConsumerQueue, change: InboxChange, isLast: boolean, keys: () => number[]): void {
    const lane = { id: queue.lane, peer: queue.peer, channel: queue.channel };
    this.table.tell(tx, { change, lane, consumer: nameOf(queue), isLast }, keys);
  }
}
