import { StowlineError } from "../../base/errors.ts";
import { matchesName } from "../../base/text/names.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { DeadLetterCause, Filter, InboxStatus, Selection } from "../mailbox.ts";
import { keysIn, keysOf } from "../table/keys.ts";
import { DEAD_LETTER, EXTENT, FIRST_KEY, type MessageRow } from "../table/message_statements.ts";
import type { HeldMessage } from "../table/message_table.ts";
import { spanOf } from "../table/runs.ts";
import { type LaneKey, type MessageProgress, SqliteMailbox } from "../table/sqlite_mailbox.ts";
import type { InboxContext } from "./context.ts";
import { changeCopies, giveToConsumers, isStranded } from "./copies/copy_changes.ts";
import { consumerLanes, copiesAt, copyStatus, listCopies, type ListedCopy } from "./copies/copy_listing.ts";
import { nameOf, queuesOf } from "./copies/queues.ts";
import type { InboxLane } from "./inbox.ts";
import { selectClaim } from "./leases.ts";
import { positionGiven } from "./seen_ids.ts";
import { rowsInRanges } from "./seen_ranges.ts";

const selectLanes = sql(
  `SELECT id, peer, channel, waiting, dead_letters, received, copied,
     (SELECT created_tick FROM inbox WHERE lane = l.id AND status < 4 ORDER BY position LIMIT 1) AS oldest_tick,
     (SELECT min(position) FROM inbox WHERE lane = l.id AND status < 4) AS head,
     (SELECT cause FROM inbox WHERE status > 1 AND status = 4 AND lane = l.id ORDER BY position DESC LIMIT 1) AS cause
   FROM inbox_lanes l ORDER BY peer, channel`,
  [],
  {
    id: "int",
    peer: "text",
    channel: "text",
    waiting: "int",
    dead_letters: "int",
    received: "int",
    copied: "int",
    oldest_tick: "int?",
    head: "int?",
    cause: "text?",
  },
);
const selectLeased = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span, members FROM inbox_claims CROSS JOIN inbox USING (position)
   WHERE leased = 1 AND until_tick > ? AND status < 4 ORDER BY position`,
  ["int"],
  { ...EXTENT, lane: "int" },
);
const selectKeys = sql(
  `SELECT ${FIRST_KEY.inbox} AS first, position AS key, span, members FROM inbox LEFT JOIN inbox_claims USING (position)
   WHERE lane = ? AND status < 4 AND position > ? AND NOT coalesce(leased = 1 AND until_tick > ?, false) ORDER BY position`,
  ["int", "int", "int"],
  EXTENT,
);
const selectSenders = sql("SELECT DISTINCT peer FROM inbox_lanes", [], { peer: "text" });
const deleteClaim = sql("DELETE FROM inbox_claims WHERE position = ?", ["int"]);

/** A message, or one consumer's copy of it. */
type Entry = HeldMessage & { readonly copy?: ListedCopy };

/** The inbox as an operator sees and changes it. Each copy of a message is listed by itself. */
export abstract class InboxMailbox extends SqliteMailbox<InboxStatus, InboxLane> {
  constructor(protected readonly context: InboxContext) {
    super(context.store.db, context.table, context.audit);
  }

  protected allLanes(): Promise<InboxLane[]> {
    const nowTick = this.db.steady.now();
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const leases = Map.groupBy(reader.all(selectLeased, nowTick), ({ lane }) => lane);
        return reader.all(selectLanes).flatMap(
          ({ id, waiting, dead_letters, oldest_tick, head, cause, copied, ...lane }) => {
            const leased = spanOf(leases.get(id) ?? []);
            const oldestMs = oldest_tick === null ? null : Math.max(0, nowTick - oldest_tick);
            const claim = head === null ? undefined : reader.get(selectClaim, head);
            const own = {
              ...lane,
              counts: { ready: waiting - leased, leased, dead_letter: dead_letters },
              oldestMs,
              lastDeadLetterCause: cause as DeadLetterCause | null ?? undefined,
              headClaim: claim && { isLease: claim.leased === 1, endsInMs: claim.until_tick - nowTick },
            };
            return copied ? consumerLanes(reader, id, own, nowTick) : own;
          },
        );
      })
    );
  }

  protected waitingKeys(reader: Reader, lane: LaneKey, after: number, limit: number, status?: InboxStatus): number[] {
    if (queuesOf(reader, lane.id).length > 0) return [];
    const nowTick = this.db.steady.now();
    const rows = status === "leased"
      ? reader.all(selectLeased, nowTick).filter((row) => row.lane === lane.id)
      : reader.each(selectKeys, lane.id, after, status === "ready" ? nowTick : Number.MAX_SAFE_INTEGER);
    return keysIn(rows, after, limit);
  }

  protected keysOfId(reader: Reader, id: string): number[] {
    const listed = reader.all(selectSenders).flatMap(({ peer }) => positionGiven(reader, peer, id) ?? []);
    const inRanges = rowsInRanges(reader, id).flatMap((key) =>
      keysOf(reader.get(this.table.statements.selectRow, key)!)
    );
    return [...new Set([...listed, ...inRanges])];
  }

  protected stateOf(reader: Reader, { row, copy }: Entry): MessageProgress<InboxStatus> {
    if (copy) return this.#stateOfCopy(reader, copy);
    const claim = reader.get(selectClaim, row.key);
    const leased = claim?.leased === 1 && claim.until_tick > this.db.steady.now();
    return {
      status: row.status === DEAD_LETTER ? "dead_letter" : leased ? "leased" : "ready",
      attempts: claim?.attempts ?? 0,
    };
  }

  protected restart(tx: Transaction, row: MessageRow): void {
    tx.run(deleteClaim, row.key);
    this.context.table.tellOfRow(tx, row, { kind: "retried" });
    giveToConsumers(tx, row.lane, keysOf(row), this.db.steady.now());
  }

  /** A cursor is a position, and for a copy also its queue. */
  protected override page(reader: Reader, filter: Filter<InboxStatus>, cursor: string, limit: number): Entry[] {
    const [key = 0, queue = Infinity] = cursor.split("-").map((part) => Number(part) || 0);
    const copies = listCopies(reader, filter, { key, queue }, limit, this.db.steady.now()).sort(byPlace).slice(
      0,
      limit,
    );
    const messages = filter.consumer === undefined ? super.page(reader, filter, String(key), limit) : [];
    const held = new Map(this.table.messages(reader, copies.map(({ key }) => key)).map((each) => [each.key, each]));
    const entries = copies.flatMap((copy) => held.has(copy.key) ? { ...held.get(copy.key)!, copy } : []);
    return [...messages, ...entries].sort((a, b) => a.key - b.key).slice(0, limit);
  }

  protected override cursorAfter({ key, copy }: Entry): string {
    return copy ? `${key}-${copy.queue.id}` : String(key);
  }

  /** Where nothing says which copies are meant, they are the dead letters, if the message has any. */
  protected override entriesOf(
    reader: Reader,
    message: HeldMessage,
    { consumer, status }: Filter<InboxStatus>,
  ): Entry[] {
    const copies = copiesAt(reader, message.row.lane, message.key);
    if (copies.length === 0) return consumer === undefined ? [message] : [];
    const named = copies.filter(({ queue }) => matchesName(queue.consumer, consumer));
    const dead = status ? [] : named.filter(({ row }) => row.status === DEAD_LETTER);
    return (dead.length > 0 ? dead : named).map((copy) => ({ ...message, copy }));
  }

  /** A retry passes over the copies of a removed consumer, and is refused if it names them. */
  protected override apply(
    tx: Transaction,
    verb: "retry" | "purge",
    entries: readonly Entry[],
    { ids, consumer }: Selection<InboxStatus>,
  ): readonly Entry[] {
    const stranded = entries.filter(({ copy }) => verb === "retry" && copy && isStranded(copy.queue));
    if (stranded.length > 0 && (ids || consumer !== undefined)) {
      const { channel, consumer } = stranded[0]!.copy!.queue;
      const advice = `Add it again with \`stowline channel update ${channel} --consumers A,B\`, or purge its copies.`;
      throw new StowlineError("conflict", `Channel ${channel} no longer has the consumer ${consumer}. ${advice}`);
    }
    const changed = entries.filter((entry) => !stranded.includes(entry));
    super.apply(tx, verb, changed.filter(({ copy }) => !copy), {});
    changeCopies(tx, this.context, verb, changed.flatMap(({ copy }) => copy ?? []));
    return changed;
  }

  #stateOfCopy(reader: Reader, { key, queue, row }: ListedCopy): MessageProgress<InboxStatus> {
    const nowTick = this.db.steady.now();
    const consumer = nameOf(queue);
    const all = consumer === undefined ? undefined : copiesAt(reader, queue.lane, key);
    return {
      status: copyStatus(row, nowTick),
      attempts: row.attempts,
      cause: row.cause as DeadLetterCause | null,
      reason: this.context.copies.reason(queue, row),
      consumer,
      copies: all && Object.fromEntries(all.map(({ queue, row }) => [queue.consumer, copyStatus(row, nowTick)])),
    };
  }
}

function byPlace(a: ListedCopy, b: ListedCopy): number {
  return a.key - b.key || a.queue.id - b.queue.id;
}
