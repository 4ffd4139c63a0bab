import { idInSeries, type MessageIds } from "../../base/message/message_id.ts";
import { intoRuns, packContents, packSizes } from "../table/runs.ts";
import { type Args, sql, type Transaction } from "../../store/sql.ts";
import type { OutboxContext } from "./context.ts";
import type { FreshRow } from "./fresh.ts";
import type { SendReceipt } from "./outbox.ts";
import type { StagedMessage } from "./staging.ts";

export const selectLastSequence = sql("SELECT coalesce(max(last_sequence), 0) AS last FROM outbox_lanes", [], {
  last: "int",
});
const selectLane = sql("SELECT id, last_sequence FROM outbox_lanes WHERE peer = ? AND channel = ?", ["text", "text"], {
  id: "int",
  last_sequence: "int",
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
  /** Of the lane's last row so far. */
  lastSequence: number;
  /** Undefined if no tunnel is waiting for them. */
  readonly fresh: FreshRow[] | undefined;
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
export class OutboxAppender {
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

  add({ message: { peer, channel, ttlMs }, content, size, spooled }: StagedMessage): SendReceipt {
    const growth = this.#growthOf(peer, channel);
    const sequence = ++this.#sequence;
    const id = idInSeries(this.#series, sequence);
    const lifeMs = ttlMs ?? growth.channelTtlMs;
    growth.count++;
    this.#added.push({ growth, id, sequence, lifeMs, size, spool: spooled?.draft.name ?? null, content });
    spooled?.draft.attach(this.tx, spooled.digest);
    return { id, sequence, repeated: false };
  }

  finish(): void {
    const { tx, context } = this;
    tx.insertAll(insertRow, intoRuns(this.#added, areAlike).map((run) => this.#rowOf(run)));
    for (const { lane, count, lastSequence, fresh } of this.#growths.values()) {
      tx.run(growLane, count, lastSequence, lane);
      if (fresh?.length) tx.afterCommit(() => context.fresh.offer(lane, fresh));
    }
  }

  #rowOf(run: readonly Added[]): Args<typeof insertRow.params> {
    const { growth, growth: { peer, channel, lane }, id, sequence, lifeMs, spool } = run.at(-1)!;
    const [span, packed] = [run.length, packContents(run.map(({ content }) => content))];
    if (lifeMs === undefined && spool === null) {
      const [after, series, createdAt] = [growth.lastSequence, this.#series, this.#createdAt];
      growth.fresh?.push({ after, sequence, span, series, createdAt, packed });
    }
    growth.lastSequence = sequence;
    const sealed = this.context.table.seals.seal({ peer, channel, message_id: id, span }, packed);
    const expiresTick = lifeMs === undefined ? null : this.tick + lifeMs;
    const sizes = packSizes(run.map(({ size }) => size));
    return [sequence, lane, id, this.#createdAt, this.tick, expiresTick, spool, span, ...sizes, sealed];
  }

  #growthOf(peer: string, channel: string): Growth {
    if (this.#latest?.peer === peer && this.#latest.channel === channel) return this.#latest;
    const { tx, context: { table, channels, arrivals } } = this;
    const key = `${peer}/${channel}`;
    if (!this.#growths.has(key)) {
      channels.ensure(tx, channel);
      const known = tx.get(selectLane, peer, channel);
      const [lane, lastSequence] = known ? [known.id, known.last_sequence] : [table.laneId(tx, peer, channel), 0];
      const channelTtlMs = channels.get(channel)?.ttl_ms ?? undefined;
      const fresh = arrivals.isWatched(peer) ? [] : undefined;
      this.#growths.set(key, { peer, channel, lane, channelTtlMs, count: 0, lastSequence, fresh });
    }
    return this.#latest = this.#growths.get(key)!;
  }
}

function areAlike(a: Added, b: Added): boolean {
  return a.growth === b.growth && a.lifeMs === b.lifeMs && a.spool === null && b.spool === null;
}
