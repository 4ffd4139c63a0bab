import { intoRuns, packSizes } from "../channels/runs.ts";
import { type Args, sql, type Transaction } from "../store/sql.ts";
import type { OutboxContext } from "./context.ts";
import { idInSeries, type MessageIds } from "../base/message_id.ts";
import type { Receipt } from "./outbox.ts";
import type { Staged } from "./staging.ts";

export const selectLastSequence = sql("SELECT coalesce(max(last_sequence), 0) AS last FROM outbox_lanes", [], {
  last: "int",
});
const insertRow = sql(
  `INSERT INTO outbox (sequence, lane, message_id, created_at, created_tick, expires_tick, spool, span, size, sizes, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  ["int", "int", "text", "int", "int", "int?", "text?", "int", "int", "blob?", "blob"],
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
  readonly channelTtlMs: number | undefined;
  count: number;
  lastSequence: number;
}

interface Added {
  readonly growth: Growth;
  readonly id: string;
  readonly sequence: number;
  readonly lifeMs: number | undefined;
  readonly size: number;
  readonly spool: string | null;
  readonly content: Uint8Array;
}

/** Adds messages to the end of their lanes, inside one transaction. */
export class Append {
  readonly tick: number;
  readonly #createdAt: number;
  readonly #growths = new Map<string, Growth>();
  readonly #added: Added[] = [];
  readonly #series: string;
  #latest: Growth | undefined;
  #sequence: number;

  constructor(private readonly tx: Transaction, private readonly context: OutboxContext, ids: MessageIds) {
    const { clock, steady } = context.store.db;
    [this.#createdAt, this.tick] = [clock.wallMs(), steady.now()];
    this.#sequence = tx.get(selectLastSequence)!.last;
    this.#series = ids.series();
  }

  get isEmpty(): boolean {
    return this.#added.length === 0;
  }

  add({ message: { peer, channel, ttlMs }, content, size, spooled }: Staged): Receipt {
    const growth = this.#growthOf(peer, channel);
    const sequence = growth.lastSequence = ++this.#sequence;
    const id = idInSeries(this.#series, sequence);
    const lifeMs = ttlMs ?? growth.channelTtlMs;
    growth.count++;
    this.#added.push({ growth, id, sequence, lifeMs, size, spool: spooled?.draft.name ?? null, content });
    spooled?.draft.attach(this.tx, spooled.digest);
    return { id, sequence, repeated: false };
  }

  finish(): void {
    this.tx.insertAll(insertRow, intoRuns(this.#added, areAlike).map((run) => this.#rowOf(run)));
    for (const { lane, count, lastSequence } of this.#growths.values()) {
      this.tx.run(growLane, count, lastSequence, lane);
    }
  }

  #rowOf(run: readonly Added[]): Args<typeof insertRow.params> {
    const { growth: { peer, channel, lane }, id, sequence, lifeMs, spool } = run.at(-1)!;
    const place = { peer, channel, message_id: id, span: run.length };
    const sealed = this.context.table.seals.seal(place, run.map(({ content }) => content));
    const expiresTick = lifeMs === undefined ? null : this.tick + lifeMs;
    const sizes = packSizes(run.map(({ size }) => size));
    return [sequence, lane, id, this.#createdAt, this.tick, expiresTick, spool, run.length, ...sizes, sealed];
  }

  #growthOf(peer: string, channel: string): Growth {
    if (this.#latest?.peer === peer && this.#latest.channel === channel) return this.#latest;
    const { tx, context: { table, channels } } = this;
    const key = `${peer}/${channel}`;
    if (!this.#growths.has(key)) {
      channels.ensure(tx, channel);
      const lane = table.laneId(tx, peer, channel);
      const channelTtlMs = channels.get(channel)?.ttl_ms ?? undefined;
      this.#growths.set(key, { peer, channel, lane, channelTtlMs, count: 0, lastSequence: 0 });
    }
    return this.#latest = this.#growths.get(key)!;
  }
}

function areAlike(a: Added, b: Added): boolean {
  return a.growth === b.growth && a.lifeMs === b.lifeMs && a.spool === null && b.spool === null;
}
