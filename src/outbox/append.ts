import type { Outgoing } from "../base/delivery.ts";
import { type Args, sql, type Transaction } from "../store/sql.ts";
import type { OutboxContext } from "./context.ts";
import type { MessageIds } from "./message_id.ts";
import type { Receipt } from "./outbox.ts";
import type { Staged } from "./staging.ts";

export const selectLastSequence = sql("SELECT coalesce(max(last_sequence), 0) AS last FROM outbox_lanes", [], {
  last: "int",
});
const selectLane = sql("SELECT id, last_sequence FROM outbox_lanes WHERE peer = ? AND channel = ?", ["text", "text"], {
  id: "int",
  last_sequence: "int",
});
const insertMessage = sql(
  `INSERT INTO outbox (sequence, lane, message_id, created_at, created_tick, expires_tick, size, spool, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  ["int", "int", "text", "int", "int", "int?", "int", "text?", "blob"],
);
const growLane = sql(
  "UPDATE outbox_lanes SET waiting = waiting + ?, last_sequence = ? WHERE id = ?",
  ["int", "int", "int"],
);

/** What one transaction adds to a lane. */
interface Growth {
  readonly peer: string;
  readonly channel: string;
  readonly lane: number;
  readonly after: number;
  readonly channelTtlMs: number | undefined;
  readonly messages: Outgoing[];
  /** False if a message expires or is large, which only its row says. */
  isPlain: boolean;
}

/** Adds messages to the end of their lanes, inside one transaction. */
export class Append {
  readonly tick: number;
  readonly #createdAt: number;
  readonly #growths = new Map<string, Growth>();
  readonly #rows: Args<typeof insertMessage.params>[] = [];
  #latest: Growth | undefined;
  #sequence: number;

  constructor(
    private readonly tx: Transaction,
    private readonly context: OutboxContext,
    private readonly ids: MessageIds,
  ) {
    const { clock, steady } = context.store.db;
    [this.#createdAt, this.tick] = [clock.wallMs(), steady.now()];
    this.#sequence = tx.get(selectLastSequence)!.last;
  }

  get isEmpty(): boolean {
    return this.#rows.length === 0;
  }

  add({ message: { peer, channel, ttlMs }, content, size, spooled }: Staged): Receipt {
    const growth = this.#growthOf(peer, channel);
    const sequence = ++this.#sequence;
    const id = this.ids.next(sequence);
    const lifeMs = ttlMs ?? growth.channelTtlMs;
    const expiresTick = lifeMs === undefined ? null : this.tick + lifeMs;
    const sealed = this.context.table.seal(peer, channel, id, content);
    this.#rows.push([
      sequence,
      growth.lane,
      id,
      this.#createdAt,
      this.tick,
      expiresTick,
      size,
      spooled?.draft.name ?? null,
      sealed,
    ]);
    spooled?.draft.attach(this.tx, spooled.digest);
    growth.messages.push({
      id,
      sequence,
      attempt: 1,
      enqueuedAt: this.#createdAt,
      ttlMs: undefined,
      content,
      large: undefined,
    });
    growth.isPlain &&= !spooled && lifeMs === undefined;
    return { id, sequence, repeated: false };
  }

  finish(): void {
    const { tx, context: { fresh, arrivals } } = this;
    tx.insertAll(insertMessage, this.#rows);
    for (const { peer, lane, after, messages, isPlain } of this.#growths.values()) {
      tx.run(growLane, messages.length, messages.at(-1)!.sequence, lane);
      if (isPlain && arrivals.isWatched(peer)) tx.afterCommit(() => fresh.offer(lane, after, messages));
    }
  }

  #growthOf(peer: string, channel: string): Growth {
    if (this.#latest?.peer === peer && this.#latest.channel === channel) return this.#latest;
    const { tx, context: { table, channels } } = this;
    const key = `${peer}/${channel}`;
    if (!this.#growths.has(key)) {
      channels.ensure(tx, channel);
      const known = tx.get(selectLane, peer, channel);
      const [lane, after] = known ? [known.id, known.last_sequence] : [table.laneId(tx, peer, channel), 0];
      const channelTtlMs = channels.get(channel)?.ttl_ms ?? undefined;
      this.#growths.set(key, { peer, channel, lane, after, channelTtlMs, messages: [], isPlain: true });
    }
    return this.#latest = this.#growths.get(key)!;
  }
}
