import { StowlineError } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { OutboxReader } from "../../base/message/delivery.ts";
import { sequenceOf } from "../../base/message/message_id.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { partsOf } from "../history/recorder.ts";
import type { DeadLetterCause, Filter, MessagePage, MessageSummary, OutboxStatus, Selection } from "../mailbox.ts";
import { keysIn, rangeOf, rowsUpTo } from "../table/keys.ts";
import { DEAD_LETTER, EXTENT, FIRST_KEY, type MessageRow, RETRYABLE } from "../table/message_statements.ts";
import type { HeldMessage } from "../table/message_table.ts";
import { spanOf } from "../table/runs.ts";
import { type LaneKey, type MessageProgress, MESSAGES_PER_COMMIT, SqliteMailbox } from "../table/sqlite_mailbox.ts";
import { findAcked, listAcked, selectMovedAcked } from "./acked.ts";
import { storeInListedChannels } from "./channel_spelling.ts";
import type { OutboxContext, OutboxOptions } from "./context.ts";
import { OutboxEpoch } from "./epoch.ts";
import { FreshMessages } from "./fresh.ts";
import { SqliteGroupSends } from "./groups/sqlite_group_sends.ts";
import { InFlightRanges } from "./in_flight.ts";
import { OutboxIntake } from "./intake.ts";
import { KeptFiles } from "./kept_files.ts";
import { KeyPruner } from "./key_pruner.ts";
import { MovedKeys } from "./moved_keys.ts";
import type { NewMessage, Outbox, OutboxLane, SendReceipt } from "./outbox.ts";
import { SqliteOutboxReader } from "./outbox_reader.ts";
import { OutboxTable } from "./outbox_table.ts";
import { OutboxUpkeep } from "./upkeep.ts";
import { PeerWakeups } from "./wakeups.ts";

const selectLanes = sql(
  `SELECT id, peer, channel, waiting, dead_letters, delivered, retries, dropped,
     (SELECT created_tick FROM outbox WHERE lane = l.id AND status < 4 ORDER BY sequence LIMIT 1) AS oldest_tick,
     (SELECT min(sequence) FROM outbox WHERE lane = l.id AND status < 4) AS head,
     (SELECT cause FROM outbox WHERE status > 1 AND status = 4 AND lane = l.id ORDER BY sequence DESC LIMIT 1) AS cause
   FROM outbox_lanes l ORDER BY peer, channel`,
  [],
  {
    id: "int",
    peer: "text",
    channel: "text",
    waiting: "int",
    dead_letters: "int",
    delivered: "int",
    retries: "int",
    dropped: "int",
    oldest_tick: "int?",
    head: "int?",
    cause: "text?",
  },
);
const selectPending = sql(
  `SELECT ${FIRST_KEY.outbox} AS first, sequence AS key, span, members FROM outbox
   WHERE lane = ? AND status < 4 AND +status = 1 AND sequence > ? ORDER BY sequence`,
  ["int", "int"],
  EXTENT,
);
/** A message that came from NATS, by its id. Only a cluster has those, and an index for this. */
export const selectMoved = sql("SELECT sequence FROM outbox WHERE message_id = ? AND previous IS NULL", ["text"], {
  sequence: "int",
});
const selectProgress = sql("SELECT attempts, retry_tick, updated_at FROM outbox WHERE sequence = ?", ["int"], {
  attempts: "int",
  retry_tick: "int?",
  updated_at: "int?",
});
const clearTries = sql("UPDATE outbox SET attempts = 0, retry_tick = NULL WHERE sequence = ?", ["int"]);
const countReplay = sql("UPDATE outbox_lanes SET replays = replays + 1 WHERE id = ?", ["int"]);

/** The outbox of a node, in its SQLite store. */
export class SqliteOutbox extends SqliteMailbox<OutboxStatus, OutboxLane> implements Outbox {
  readonly intake: OutboxIntake;
  readonly upkeep: OutboxUpkeep;
  readonly keptFiles: KeptFiles;
  readonly groupSends: SqliteGroupSends;
  readonly #context: OutboxContext;

  constructor(options: OutboxOptions, log: Log) {
    const { store, audit, history } = options;
    super(store.db, new OutboxTable(store, history, log), audit);
    const parts = {
      epoch: new OutboxEpoch(store.db.membership ? undefined : store.paths.epoch),
      inFlight: new InFlightRanges(store.db),
      wakeups: new PeerWakeups(store.db),
      keyPruner: new KeyPruner(store.db, this.table),
      movedKeys: store.db.membership && new MovedKeys(store),
      furthestHeads: new Map<number, number>(),
      fresh: new FreshMessages(store.db.clock),
    };
    store.db.membership?.onUpOrDown(() => {
      parts.epoch.renew();
      parts.furthestHeads.clear();
      parts.fresh.clear();
    });
    this.#context = { ...options, ...parts, table: this.table };
    this.intake = new OutboxIntake(this.#context);
    this.groupSends = new SqliteGroupSends(store.db, this);
    this.keptFiles = new KeptFiles(this.#context);
    this.upkeep = new OutboxUpkeep(this.#context);
  }

  send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    return storeInListedChannels(this.#context.channels, messages, (listed) => this.intake.send(sender, listed));
  }

  readerFor(peer: string): OutboxReader {
    return new SqliteOutboxReader(this.#context, peer);
  }

  protected allLanes(): Promise<OutboxLane[]> {
    return Promise.try(() =>
      this.db.snapshot((reader) =>
        reader.all(selectLanes).map(({ id, waiting, dead_letters, delivered, oldest_tick, head, cause, ...lane }) => {
          const headRow = head === null ? undefined : this.table.row(reader, head);
          const flight = waiting > 0 ? this.#context.inFlight.of(id) : undefined;
          const retryable = flight ? this.#countRetryable(reader, id, flight.through) : 0;
          const in_flight = Math.min(flight?.count ?? 0, waiting - retryable);
          const pending = waiting - retryable - in_flight;
          return {
            ...lane,
            counts: { pending, in_flight, retryable, dead_letter: dead_letters, acked: delivered },
            oldestMs: oldest_tick === null ? null : Math.max(0, this.db.steady.now() - oldest_tick),
            lastDeadLetterCause: cause as DeadLetterCause | null ?? undefined,
            headReason: headRow && (this.table.reason(headRow) ?? undefined),
            isHeadLarge: headRow && headRow.spool !== null,
          };
        })
      )
    );
  }

  async abandon(peer: string): Promise<number> {
    const reason = `Its peer ${peer} was removed. Add the peer again and retry it, or purge it.`;
    let total = 0;
    for (const { id: lane } of this.db.reader.all(this.table.statements.selectLanes, peer, null)) {
      for (let count = Infinity; count > 0; total += count) {
        count = await this.db.write((tx) => {
          const rows = rowsUpTo(tx.each(this.table.statements.selectWaiting, lane, 0), MESSAGES_PER_COMMIT);
          return spanOf(
            rows.flatMap((row) => this.table.deadLetter(tx, rangeOf({ ...row, lane }), "peer_removed", reason)),
          );
        });
      }
    }
    return total;
  }

  override list(filter: Filter<OutboxStatus>, limit: number, cursor?: string): Promise<MessagePage<OutboxStatus>> {
    if (filter.status !== "acked") return super.list(filter, limit, cursor);
    return Promise.try(() => listAcked(this.db.reader, filter, limit, Number(cursor) || 0, this.#timeOf));
  }

  override async find(id: string): Promise<MessageSummary<OutboxStatus> | undefined> {
    const message = await super.find(id) ?? this.#findAcked(id);
    return this.#context.outcomes.addTo(this.db.reader, id, message);
  }

  /** Removes a message whose sender no longer wants it delivered. */
  withdraw(id: string): Promise<void> {
    return this.db.write((tx) => {
      const held = this.table.messages(tx, [sequenceOf(id)]).filter((message) => message.id === id);
      for (const row of this.table.splitHeld(tx, held)) this.table.remove(tx, row);
    });
  }

  override async purge(selection: Selection<OutboxStatus>, actor: string): Promise<number> {
    if (selection.status !== "acked") return await super.purge(selection, actor);
    throw new StowlineError("invalid_request", "Acked messages need no purge: their content is already gone.");
  }

  protected override apply(
    tx: Transaction,
    verb: "retry" | "purge",
    messages: readonly HeldMessage[],
    selection: Selection<OutboxStatus>,
  ): readonly HeldMessage[] {
    const { history } = this.#context;
    const event = { kind: verb === "retry" ? "retried" : "purged", onlyIfKept: true } as const;
    const kept = messages.filter(({ row }) => history.keeps(row.channel));
    for (const ofLane of Map.groupBy(kept, ({ row }) => row.lane).values()) {
      history.record(tx, "outbox", partsOf(ofLane), event);
    }
    return super.apply(tx, verb, messages, selection);
  }

  protected waitingKeys(reader: Reader, lane: LaneKey, after: number, limit: number, status?: OutboxStatus): number[] {
    const { selectWaiting, selectByStatus } = this.table.statements;
    const { through } = this.#context.inFlight.of(lane.id);
    const notInFlight = Math.max(after, through);
    if (status === "acked") return [];
    if (status === "pending") return keysIn(reader.each(selectPending, lane.id, notInFlight), notInFlight, limit);
    if (status === "retryable") {
      return keysIn(reader.each(selectByStatus, RETRYABLE, lane.id, notInFlight), notInFlight, limit);
    }
    return keysIn(reader.each(selectWaiting, lane.id, after), after, limit).filter((key) => !status || key <= through);
  }

  protected keysOfId(reader: Reader, id: string): number[] {
    return [(this.db.membership && reader.get(selectMoved, id)?.sequence) ?? sequenceOf(id)];
  }

  protected stateOf(reader: Reader, { key, row }: HeldMessage): MessageProgress<OutboxStatus> {
    const { attempts, retry_tick, updated_at } = reader.get(selectProgress, row.key)!;
    const progress = { attempts, updatedAt: updated_at ?? undefined };
    if (row.status === DEAD_LETTER) return { status: "dead_letter", ...progress };
    if (key <= this.#context.inFlight.of(row.lane).through) return { status: "in_flight", ...progress };
    if (row.status !== RETRYABLE) return { status: "pending", ...progress };
    return { status: "retryable", ...progress, nextRetryAt: retry_tick ? this.#timeOf(retry_tick) : undefined };
  }

  /** A reading of the steady clock, by the calendar. */
  readonly #timeOf = (tick: number): number => this.db.clock.wallMs() + tick - this.db.steady.now();

  #findAcked(id: string): MessageSummary<OutboxStatus> | undefined {
    const { reader, membership } = this.db;
    const moved = membership && reader.get(selectMovedAcked, id);
    return findAcked(reader, id, this.#timeOf, moved?.sequence);
  }

  #countRetryable(reader: Reader, lane: number, after: number): number {
    const rows = reader.all(this.table.statements.selectByStatus, RETRYABLE, lane, after);
    return spanOf(rows.slice(1)) + keysIn(rows.slice(0, 1), after, Infinity).length;
  }

  protected restart(tx: Transaction, row: MessageRow): void {
    tx.run(clearTries, row.key);
    tx.run(countReplay, row.lane);
  }
}
