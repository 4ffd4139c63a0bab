import { ROW_OVERHEAD_BYTES } from "../channels/message_table.ts";
import type { KeyedHash } from "../crypto/hash.ts";
import type { Draft } from "../store/spool.ts";
import { sql, type Transaction } from "../store/sql.ts";
import { checkMessage } from "./check_message.ts";
import type { OutboxContext } from "./context.ts";
import { makeRoom } from "./drop_oldest.ts";
import { claimOf, earlierReceipt, rememberKey } from "./idempotency.ts";
import { MessageIds } from "./message_id.ts";
import type { NewMessage, Receipt } from "./outbox.ts";
import { isInline, stage, type Staged, stageInline } from "./staging.ts";

export const selectLastSequence = sql("SELECT coalesce(max(last_sequence), 0) AS last FROM outbox_lanes", [], {
  last: "int",
});
const insertMessage = sql(
  `INSERT INTO outbox (sequence, lane, message_id, created_at, created_tick, expires_tick, size, spool, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  ["int", "int", "text", "int", "int", "int?", "int", "text?", "blob"],
);
const growLane = sql("UPDATE outbox_lanes SET waiting = waiting + ?, last_sequence = ? WHERE id = ?", [
  "int",
  "int",
  "int",
]);

/** The messages that one transaction adds to a lane. */
interface Growth {
  readonly lane: number;
  readonly channelTtlMs: number | undefined;
  count: number;
  lastSequence: number;
}

/** The way into the outbox. */
export class Intake {
  readonly #ids: MessageIds;
  readonly #hash: KeyedHash;

  constructor(private readonly context: OutboxContext) {
    this.#ids = new MessageIds(context.store.db.clock);
    this.#hash = context.store.keys.hasher("idempotency");
  }

  async send(sender: string, messages: readonly NewMessage[]): Promise<Receipt[]> {
    const { store, limits } = this.context;
    for (const message of messages) checkMessage(message, limits);
    const drafts: Draft[] = [];
    const createDraft = async (expectedBytes: number): Promise<Draft> => {
      drafts.push(await store.spool.create(expectedBytes, (tx, bytes) => this.#admitFile(tx, bytes)));
      return drafts.at(-1)!;
    };
    try {
      const staged: Staged[] = [];
      for (const message of messages) {
        const { payload } = message;
        staged.push(isInline(payload) ? stageInline(message, payload) : await stage(message, limits, createDraft));
      }
      return await store.db.write((tx) => this.#store(tx, sender, staged, true));
    } finally {
      for (const draft of drafts) await draft.close();
    }
  }

  /** For the node's own small events, which commit with the change they report, even into a full store. */
  sendWithin(tx: Transaction, message: NewMessage & { payload: Uint8Array }): Receipt {
    return this.#store(tx, "node", [stageInline(message, message.payload)], false)[0]!;
  }

  #admitFile(tx: Transaction, bytes: number): void {
    makeRoom(tx, this.context, () => this.context.store.db.space.fitsFile(bytes, "local"));
  }

  #store(tx: Transaction, sender: string, staged: readonly Staged[], needsRoom: boolean): Receipt[] {
    const { table, store: { db } } = this.context;
    const [createdAt, tick] = [db.clock.wallMs(), db.steady.now()];
    const growths = new Map<string, Growth>();
    let sequence = tx.get(selectLastSequence)!.last;

    const receipts = staged.map((item, index) => {
      const claim = claimOf(this.#hash, sender, item);
      const earlier = claim && earlierReceipt(tx, claim);
      // A repeat needs no room, so a sender can learn that its message is in even when the store is full.
      if (earlier) return earlier;
      if (needsRoom && growths.size === 0) {
        const bytes = staged.slice(index).reduce((sum, { content }) => sum + content.length + ROW_OVERHEAD_BYTES, 0);
        makeRoom(tx, this.context, () => db.space.fits(bytes, "local"));
      }
      const { message: { peer, channel, ttlMs }, content, size, spooled } = item;
      const growth = this.#growth(tx, growths, peer, channel);
      const receipt = { sequence: ++sequence, id: this.#ids.next(sequence), repeated: false };
      const lifeMs = ttlMs ?? growth.channelTtlMs;
      const expiresTick = lifeMs === undefined ? null : tick + lifeMs;
      const sealed = table.seal(peer, channel, receipt.id, content);
      tx.run(
        insertMessage,
        sequence,
        growth.lane,
        receipt.id,
        createdAt,
        tick,
        expiresTick,
        size,
        spooled?.draft.name ?? null,
        sealed,
      );
      spooled?.draft.attach(tx, spooled.digest);
      if (claim) rememberKey(tx, claim, receipt, tick);
      growth.count++;
      growth.lastSequence = sequence;
      return receipt;
    });
    for (const { lane, count, lastSequence } of growths.values()) tx.run(growLane, count, lastSequence, lane);
    return receipts;
  }

  #growth(tx: Transaction, growths: Map<string, Growth>, peer: string, channel: string): Growth {
    const { table, channels } = this.context;
    const key = `${peer}/${channel}`;
    let growth = growths.get(key);
    if (!growth) {
      channels.ensure(tx, channel);
      const channelTtlMs = channels.get(channel)?.ttl_ms ?? undefined;
      growths.set(key, growth = { lane: table.laneId(tx, peer, channel), channelTtlMs, count: 0, lastSequence: 0 });
    }
    return growth;
  }
}
