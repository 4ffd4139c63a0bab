import type { AuditRecorder } from "../../audit/audit_log.ts";
import { MIB } from "../../base/bytes/bytes.ts";
import { StoreError, StowlineError } from "../../base/errors.ts";
import { decodeContent } from "../../base/message/content.ts";
import { replayedIdOf } from "../../base/message/replay.ts";
import { includesName, matchesName } from "../../base/text/names.ts";
import { printable, quote } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { Transaction } from "../../store/sql.ts";
import type { Outbox } from "../outbox/outbox.ts";
import { wantsOutcome } from "../outcomes/outcome.ts";
import { DAMAGED } from "../table/damage.ts";
import { MESSAGES_PER_COMMIT } from "../table/sqlite_mailbox.ts";
import type {
  History,
  HistoryChange,
  HistoryCounts,
  HistoryFilter,
  HistoryPage,
  KeptMessage,
  TracedMessage,
  TrailEntry,
} from "./history.ts";
import { erase } from "./purge.ts";
import { replayRow, type ReplayTargets, unknownConsumerError } from "./replay.ts";
import { selectLastId } from "./rows.ts";
import { type FoundMessage, headingOf, HistorySearch } from "./search.ts";
import { entriesOf, eventsOf, eventsOfRow, isBeingTried, statusAfter, type StoredEvent } from "./trail.ts";

const BYTES_PER_COMMIT = 4 * MIB;

/** What a history is built from. */
export interface HistoryOptions extends ReplayTargets {
  readonly channels: Pick<ChannelStore, "get" | "list">;
  readonly audit: AuditRecorder;
  readonly outbox: Pick<Outbox, "find">;
}

/** The messages that a change is about, a row at a time. */
type Choice = (throughId: number) => AsyncIterable<FoundMessage[]>;

/** The history of a node, in its store. */
export class SqliteHistory implements History {
  readonly #search: HistorySearch;

  constructor(private readonly options: HistoryOptions) {
    this.#search = new HistorySearch(options.store, options.channels);
  }

  async list(filter: HistoryFilter, limit: number, cursor?: string): Promise<HistoryPage> {
    const [throughId, throughIndex] = parseCursor(cursor);
    const messages: KeptMessage[] = [];
    for await (const found of this.#search.find(filter, { newestFirst: true, throughId })) {
      const { id: rowId } = found[0]!.row;
      const events = eventsOfRow(this.options.store.db.reader, rowId);
      for (const message of found) {
        if (rowId === throughId && message.index > throughIndex) continue;
        if (messages.length === limit) return { messages, next: `${rowId}.${message.index}` };
        messages.push(await this.#summaryOf(message, eventsOf(events, message.sequence)));
      }
    }
    return { messages };
  }

  async trace(id: string, filter: HistoryFilter = {}): Promise<TracedMessage> {
    const { db, keys } = this.options.store;
    const message = await this.#only(id, filter);
    const events = eventsOf(eventsOfRow(db.reader, message.row.id), message.sequence);
    const step = message.row.box === "outbox" ? "accepted" : "received";
    const first: TrailEntry = { step, at: message.createdAt, consumer: null, sink: null, detail: null, times: 1 };
    const trail = [first, ...entriesOf(keys.cipher, events)];
    return { ...await this.#summaryOf(message, events), trail };
  }

  async reveal(id: string, filter: HistoryFilter, actor: string): ReturnType<History["reveal"]> {
    const { audit, store: { db, spool } } = this.options;
    const { row, size, content } = await this.#only(id, filter);
    if (!content) throw new StoreError("decryption", DAMAGED);
    return await db.write((tx) => {
      audit.record(tx, { actor, action: "history.reveal", subject: id });
      if (row.spool !== null) return { size, chunks: spool.open(tx, row.spool).read() };
      return { size, chunks: ReadableStream.from([decodeContent(content).payload]) };
    });
  }

  async replay(asked: HistoryFilter, change: HistoryChange & { consumer?: string }): Promise<HistoryCounts> {
    const { options, options: { store: { db } } } = this;
    const { consumer, actor } = change;
    const filter = consumer === undefined ? asked : this.#narrowedTo(consumer, asked);
    const search = this.#search;
    async function* choose(throughId: number): AsyncGenerator<FoundMessage[]> {
      for await (const found of search.find(filter, { throughId })) {
        const events = eventsOfRow(db.reader, found[0]!.row.id).filter((event) =>
          !consumer || event.consumer === consumer
        );
        yield found.filter((message) => {
          const heading = headingOf(message);
          return heading && (filter.ids || !replayedIdOf(heading)) &&
            !isBeingTried(eventsOf(events, message.sequence));
        });
      }
    }
    return await this.#change(choose, change, (page) =>
      db.write((tx) => {
        const count = sumOf(page, (messages) => replayRow(tx, options, messages, consumer));
        this.#audit(tx, { actor, action: "history.replay", count, page, filter, consumer });
        return count;
      }));
  }

  purge(filter: HistoryFilter, change: HistoryChange): Promise<HistoryCounts> {
    const { store } = this.options;
    const search = this.#search;
    // Any other filter finds the replays by itself, since they have the same heading.
    const ofReplays = [...new Set(filter.ids)].map((replayOf) => ({ ...filter, ids: undefined, replayOf }));
    async function* choose(throughId: number): AsyncGenerator<FoundMessage[]> {
      yield* search.find(filter, { throughId });
      for (const replays of ofReplays) {
        for await (const found of search.find(replays, { throughId })) {
          yield found.filter(({ id }) => !filter.ids!.includes(id));
        }
      }
    }
    return this.#change(choose, change, (page) =>
      store.db.write((tx) => {
        const count = sumOf(page, (messages) => erase(tx, store, messages));
        this.#audit(tx, { actor: change.actor, action: "history.purge", count, page, filter });
        return count;
      }));
  }

  /** Counts first, and then changes a page a commit, so that a million messages stall nothing. */
  async #change(
    choose: Choice,
    { dryRun, progress }: HistoryChange,
    apply: (page: readonly FoundMessage[][]) => Promise<number>,
  ): Promise<HistoryCounts> {
    const throughId = this.options.store.db.reader.get(selectLastId)!.last;
    let matched = 0;
    for await (const messages of choose(throughId)) matched += messages.length;
    let changed = 0;
    if (dryRun || matched === 0) return { matched, changed };
    progress?.(0, matched);
    try {
      for await (const page of pagesOf(choose(throughId))) {
        changed += await apply(page);
        progress?.(changed, matched);
      }
    } catch (cause) {
      if (changed === 0 || !(cause instanceof StowlineError)) throw cause;
      const message = `It stopped after the oldest ${changed} of ${matched} messages. ${cause.message}`;
      throw new StowlineError(cause.code, message, { cause });
    }
    return { matched, changed };
  }

  /** The log is not sealed, so it gets only the names of the filters that say something about a message's content. */
  #audit(
    tx: Transaction,
    entry: { actor: string; action: string; count: number; page: readonly FoundMessage[][] } & {
      filter: HistoryFilter;
      consumer?: string;
    },
  ): void {
    const { actor, action, count, page, filter, consumer } = entry;
    if (count === 0) return;
    const { box, peer, channel, sinceMs, untilMs } = filter;
    const first = page[0]![0]!.id;
    const before = {
      ...{ box, peer, channel, consumer, first, last: page.at(-1)!.at(-1)!.id },
      since: sinceMs && isoTime(sinceMs),
      until: untilMs && isoTime(untilMs),
      found_by: (["ids", "type", "correlationId", "metadata"] as const).filter((name) => filter[name] !== undefined),
    };
    this.options.audit.record(tx, { actor, action, subject: count === 1 ? first : `${count} messages`, before });
  }

  #narrowedTo(consumer: string, filter: HistoryFilter): HistoryFilter {
    if (filter.box === "outbox") {
      throw new StowlineError(
        "invalid_request",
        "Only the node that received a message can replay it to one consumer.",
      );
    }
    const allowedChannels = this.options.channels.list()
      .filter(({ name, consumers }) => includesName(consumers, consumer) && matchesName(name, filter.channel))
      .map(({ name }) => name).filter((name) => includesName(filter.allowedChannels ?? [name], name));
    if (allowedChannels.length === 0) {
      throw unknownConsumerError(quote(consumer), filter.channel && quote(filter.channel));
    }
    return { ...filter, box: "inbox", allowedChannels };
  }

  async #summaryOf(message: FoundMessage, events: readonly StoredEvent[]): Promise<KeptMessage> {
    const summary = summaryOf(message, events);
    const { id, box, heading } = summary;
    if (box === "inbox" || (heading && !wantsOutcome(heading))) return summary;
    return { ...summary, outcome: (await this.options.outbox.find(id))?.outcome };
  }

  async #only(id: string, filter: HistoryFilter): Promise<FoundMessage> {
    const found = (await Array.fromAsync(this.#search.find({ ...filter, ids: [id] }))).flat();
    if (found.length === 1) return found[0]!;
    if (found.length === 0) {
      const advice =
        "It has a message only if its channel has keep, and once it was tried. See `stowline history list`.";
      throw new StoreError("not_found", `The history has no message ${quote(id)}. ${advice}`);
    }
    const lanes = found.map(({ row }) => `${row.box === "inbox" ? "from" : "to"} ${printable(row.peer)}`).join(", ");
    throw new StowlineError("conflict", `Several messages have the id ${quote(id)}: ${lanes}. Name the peer.`);
  }
}

function summaryOf(message: FoundMessage, events: readonly StoredEvent[]): KeptMessage {
  const { id, sequence, size, createdAt, row: { box, peer, channel } } = message;
  const state = { status: statusAfter(events), updatedAt: events.at(-1)?.happened_at ?? createdAt };
  return {
    id,
    sequence,
    box: box as KeptMessage["box"],
    peer,
    channel,
    size,
    createdAt,
    ...state,
    heading: headingOf(message),
  };
}

/** Gathers rows for one commit. */
async function* pagesOf(rows: AsyncIterable<FoundMessage[]>): AsyncGenerator<FoundMessage[][]> {
  let page: FoundMessage[][] = [];
  let count = 0;
  let bytes = 0;
  for await (const messages of rows) {
    if (!messages[0]) continue;
    if (count >= MESSAGES_PER_COMMIT || bytes >= BYTES_PER_COMMIT) {
      yield page;
      page = [];
      count = 0;
      bytes = 0;
    }
    page.push(messages);
    count += messages.length;
    bytes += Math.max(messages[0].row.bytes, messages[0].row.size);
  }
  if (page.length > 0) yield page;
}

function sumOf<T>(items: readonly T[], countOf: (item: T) => number): number {
  return items.reduce((sum, item) => sum + countOf(item), 0);
}

/** The row and the place in it from which a list goes on. */
function parseCursor(cursor: string | undefined): [number, number] {
  if (cursor === undefined) return [Infinity, 0];
  const [, rowId, index] = /^(\d{1,15})\.(\d{1,5})$/.exec(cursor) ?? [];
  if (rowId) return [Number(rowId), Number(index)];
  throw new StowlineError("invalid_request", `${quote(cursor)} is not a cursor. Use the one that the last page gave.`);
}
