// Takes in messages from another kind of store with the ids that they have, so that none is delivered twice for the move.
import { StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { DEFAULT_CHANNEL, type LargePayload, type Verdict } from "../base/message/delivery.ts";
import type { Store } from "../store/open.ts";
import { sql, type Transaction } from "../store/sql.ts";
import type { Inbox } from "./inbox/inbox.ts";
import { positionGiven } from "./inbox/seen_ids.ts";
import type { DeadLetterCause, MessageSummary } from "./mailbox.ts";
import { selectMovedAcked } from "./outbox/acked.ts";
import { selectLastSequence } from "./outbox/append.ts";
import { hasKeyHash, rememberKey } from "./outbox/idempotency.ts";
import { MovedKeys } from "./outbox/moved_keys.ts";
import { insertRows, newRow } from "./outbox/new_rows.ts";
import { selectMoved } from "./outbox/sqlite_outbox.ts";
import { INBOX_STATEMENTS, OUTBOX_STATEMENTS } from "./table/message_statements.ts";
import { MessageTable } from "./table/message_table.ts";
import type { LaneName } from "./table/room.ts";

const raiseSequence = sql("UPDATE outbox_lanes SET last_sequence = max(last_sequence, ?) WHERE id = ?", ["int", "int"]);
// For `selectMovedAcked`, a moved row names its own sequence as its first.
const markMoved = sql("UPDATE outbox SET attempts = ?, first_sequence = sequence WHERE sequence = ?", ["int", "int"]);
const insertAcked = sql(
  `INSERT INTO outbox_acked (sequence, first_sequence, lane, message_id, attempts, created_at, size, acked_tick)
   VALUES (?1, ?1, ?2, ?3, ?4, ?5, ?6, ?7)`,
  ["int", "int", "text", "int", "int", "int", "int"],
);
// No row has position 0.
const insertSeen = sql("INSERT OR IGNORE INTO inbox_seen VALUES (?, ?, ?, 0, ?)", ["text", "text", "int", "int"]);
const insertForgotten = sql("INSERT OR IGNORE INTO inbox_forgotten VALUES (?, ?, 1)", ["text", "int"]);

/** One message as the other store had it. Its times are by the calendar. */
export interface ForeignMessage {
  readonly id: string;
  readonly sequence: number;
  readonly createdAt: number;
  readonly expiresAt?: number;
  readonly size: number;
  readonly content: Uint8Array;
  readonly large?: LargePayload;
  /** Set for a dead letter. */
  readonly failure?: { readonly cause: DeadLetterCause; readonly reason: string; readonly attempts: number };
}

/** An idempotency key as the other store had it. */
export interface ForeignKey {
  readonly keyHash: Uint8Array;
  readonly requestHash: Uint8Array;
  readonly peer: string;
  readonly id: string;
  readonly createdAt: number;
}

/** The next messages of one lane. */
export interface MovedPage extends LaneName {
  readonly box: "outbox" | "inbox";
  readonly messages: readonly ForeignMessage[];
}

/** Adds to a store on which no node runs. Whatever it has already is passed over. */
export class MovedMessages {
  readonly #store: Store;
  readonly #inbox: Inbox;
  readonly #tables: Record<MovedPage["box"], MessageTable>;

  constructor({ store, inbox }: { store: Store; inbox: Inbox }, log: Log) {
    this.#store = store;
    this.#inbox = inbox;
    // The other store has reported these dead letters.
    const quiet = { ...log, warn: () => {} };
    this.#tables = {
      outbox: new MessageTable(OUTBOX_STATEMENTS, store, quiet),
      inbox: new MessageTable(INBOX_STATEMENTS, store, quiet),
    };
  }

  /** Makes the outbox give out no sequence below this one. The lanes hold that number, so one of `peer`'s gets it. */
  async continueFrom(peer: string, nextSequence: number): Promise<void> {
    await this.#store.db.write((tx) => {
      tx.run(raiseSequence, nextSequence - 1, this.#tables.outbox.laneId(tx, peer, DEFAULT_CHANNEL));
    });
  }

  async add(page: MovedPage): Promise<void> {
    const small: Promise<void>[] = [];
    for (const message of page.messages) {
      // A large one takes several commits, and must neither pass the others nor be passed.
      if (message.large) await Promise.all(small.splice(0));
      const adding = page.box === "outbox" ? this.#addOutgoing(page, message) : this.#addIncoming(page, message);
      if (message.large) await adding;
      else small.push(adding);
    }
    await Promise.all(small);
  }

  /** Keeps the records of acked messages, each under a new sequence. */
  async addAcked(messages: readonly MessageSummary<"acked">[]): Promise<void> {
    await this.#store.db.write((tx) => {
      const added = messages.filter(({ id }) => !tx.get(selectMovedAcked, id) && !tx.get(selectMoved, id));
      for (const [first, ...rest] of Map.groupBy(added, ({ peer, channel }) => `${peer}\0${channel}`).values()) {
        const lane = this.#tables.outbox.laneId(tx, first!.peer, first!.channel);
        let sequence = tx.get(selectLastSequence)!.last;
        for (const { id, attempts, createdAt, size, updatedAt = createdAt } of [first!, ...rest]) {
          tx.queue(insertAcked, ++sequence, lane, id, attempts, createdAt, size, this.#tickOf(updatedAt));
        }
        tx.queue(raiseSequence, sequence, lane);
      }
    });
  }

  /** Comes after the messages, since a key stays for as long as its message waits. `hashKey` made the hashes. */
  async addKeys(pages: AsyncIterable<readonly ForeignKey[]>, hashKey: Uint8Array): Promise<void> {
    const { db } = this.#store;
    for await (const keys of pages) await db.write((tx) => keys.forEach((key) => this.#addKey(tx, key)));
    const movedKeys = new MovedKeys(this.#store);
    await db.write((tx) => movedKeys.keep(tx, hashKey, tx.get(selectLastSequence)!.last));
  }

  /** Remembers ids that a peer has delivered, each with its sequence. */
  async addSeen(peer: string, ids: readonly (readonly [string, number, ...unknown[]])[]): Promise<void> {
    const { db } = this.#store;
    await db.write((tx) => ids.forEach(([id, sequence]) => tx.queue(insertSeen, peer, id, sequence, db.steady.now())));
  }

  /** Notes that the other store may have forgotten a peer's ids up to this sequence, so that they make no gap. */
  async noteForgotten(peer: string, throughSequence: number): Promise<void> {
    await this.#store.db.write((tx) => tx.run(insertForgotten, peer, throughSequence));
  }

  #addKey(tx: Transaction, key: ForeignKey): void {
    if (hasKeyHash(tx, key.keyHash)) return;
    const waiting = tx.get(selectMoved, key.id);
    const sequence = waiting?.sequence ?? tx.get(selectLastSequence)!.last + 1;
    if (!waiting) tx.queue(raiseSequence, sequence, this.#tables.outbox.laneId(tx, key.peer, DEFAULT_CHANNEL));
    rememberKey(tx, key, { id: key.id, sequence }, this.#tickOf(key.createdAt));
  }

  #tickOf(wallMs: number): number {
    const { steady, clock } = this.#store.db;
    return steady.now() + wallMs - clock.wallMs();
  }

  /** It gets a new sequence, since the other store counted for each peer alone. */
  async #addOutgoing({ peer, channel }: LaneName, message: ForeignMessage): Promise<void> {
    const { db, spool } = this.#store;
    const table = this.#tables.outbox;
    const { id, size, content, large, createdAt, expiresAt, failure } = message;
    if (db.reader.get(selectMoved, id)) return;
    const draft = large && await spool.create(size, () => {});
    try {
      if (draft) { for await (const chunk of large.read()) await draft.write(chunk); }
      const digest = draft && await draft.finish();
      await db.write((tx) => {
        const lane = { id: table.laneId(tx, peer, channel), peer, channel };
        const sequence = tx.get(selectLastSequence)!.last + 1;
        const expiresTick = expiresAt === undefined ? null : this.#tickOf(expiresAt);
        const state = { createdAt, createdTick: this.#tickOf(createdAt), expiresTick, spool: draft?.name ?? null };
        const row = newRow(table.seals, lane, [{ id, sequence, size }], content, state);
        draft?.attach(tx, digest!);
        insertRows(tx, [row]);
        table.adjustCounts(tx, lane.id, 1, 0, row.bytes);
        tx.queue(raiseSequence, sequence, lane.id);
        tx.queue(markMoved, failure?.attempts ?? 0, sequence);
        setAside(tx, table, lane.id, sequence, message);
      });
    } finally {
      await draft?.close();
    }
  }

  async #addIncoming({ peer, channel }: LaneName, moved: ForeignMessage): Promise<void> {
    const { db } = this.#store;
    const { id, expiresAt, failure } = moved;
    const ttlMs = expiresAt === undefined || failure ? undefined : Math.max(1, expiresAt - db.clock.wallMs());
    const verdict = await this.#deliver(peer, channel, { ...moved, ttlMs });
    if (verdict.kind !== "accepted") {
      const problem = `Message ${id} from ${peer} was not taken. ${verdict.reason}`;
      throw new StowlineError("invalid_request", `${problem} Mend that, and move again.`);
    }
    if (!failure) return;
    const table = this.#tables.inbox;
    await db.write((tx) => setAside(tx, table, table.laneId(tx, peer, channel), positionGiven(tx, peer, id)!, moved));
  }

  async #deliver(peer: string, channel: string, message: ForeignMessage & { ttlMs?: number }): Promise<Verdict> {
    const writer = this.#inbox.writerFor(peer);
    const { large } = message;
    if (!large) return (await writer.accept(channel, undefined, [message]))[0]!;
    const transfer = await writer.begin(channel, message, large);
    if ("kind" in transfer) return transfer;
    for await (const chunk of large.read(transfer.offset)) await transfer.write(chunk);
    return await transfer.finish();
  }
}

function setAside(tx: Transaction, table: MessageTable, lane: number, key: number, { failure }: ForeignMessage): void {
  if (failure) table.deadLetter(tx, { lane, first: key, last: key }, failure.cause, failure.reason);
}
