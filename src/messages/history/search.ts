// Finds the kept messages that pass a filter.
import { decodeContent, type Heading } from "../../base/message/content.ts";
import { replayedIdOf } from "../../base/message/replay.ts";
import { includesName, matchesName } from "../../base/text/names.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import { sql } from "../../store/sql.ts";
import { unlessDamaged } from "../table/damage.ts";
import { membersOf, type RowMember } from "../table/members.ts";
import type { HistoryFilter } from "./history.ts";
import { BLOCK_IDS, offsetsWith } from "./index_parts.ts";
import { selectBlocks } from "./indexer.ts";
import { contentsOf, furthestKeyOf, idKeyOf, type KeptRow, LABEL_COLUMNS, selectKept, selectLastId } from "./rows.ts";
import { Terms } from "./terms.ts";

/** A long search lets the node work after this long. */
const TURN_MS = 10;

const selectIds = sql(
  `SELECT h.id FROM history h CROSS JOIN history_lanes l
   WHERE l.id = h.lane AND h.id BETWEEN ? AND ? AND box = coalesce(?, box) ORDER BY h.id`,
  ["int", "int", "text?"],
  { id: "int" },
);
const selectReaching = sql(
  `SELECT id, ${Object.keys(LABEL_COLUMNS).join(", ")} FROM history
   WHERE id_key BETWEEN ?1 AND ?2 AND (span > 1 OR id_key = ?1)`,
  ["text", "text"],
  { id: "int", ...LABEL_COLUMNS },
);
const selectFirstAfter = sql("SELECT min(id) AS id FROM history WHERE id > ?", ["int"], { id: "int?" });

/** One message that a search has found. */
export interface FoundMessage extends RowMember {
  readonly row: KeptRow;
  /** Its place in the row. */
  readonly index: number;
  readonly createdAt: number;
  /** As `encodeContent` wrote it. Absent if the row is damaged. */
  readonly content?: Uint8Array;
}

/** Where a search starts, and which way it goes. */
export interface SearchOrder {
  readonly newestFirst?: boolean;
  /** Rows with higher ids are left out. */
  readonly throughId?: number;
}

/** Rows from one id to another. The index covers them if they are a block. */
interface Stretch {
  readonly first_id: number;
  readonly last_id: number;
  readonly isBlock?: boolean;
}

/** Searches the history. */
export class HistorySearch {
  readonly #terms: Terms;

  constructor(private readonly store: Store, private readonly channels: Pick<ChannelStore, "get">) {
    this.#terms = new Terms(store.keys);
  }

  /** The messages that pass, a row at a time, from those that are kept when it starts. */
  async *find(filter: HistoryFilter, order: SearchOrder = {}): AsyncGenerator<FoundMessage[]> {
    const { clock } = this.store.db;
    const { newestFirst, throughId = Infinity } = order;
    const ids = filter.ids && new Set(filter.ids);
    let turnEndsMs = clock.monotonicMs() + TURN_MS;
    for (const rowIds of ids ? [this.#rowsWithIds(ids)] : this.#candidates(filter, order)) {
      // The last entry lets a block without candidates end the turn too.
      for (const rowId of [...newestFirst ? rowIds.reverse() : rowIds, Infinity]) {
        const found = rowId <= throughId && rowId < Infinity ? this.#matchesIn(rowId, filter, ids) : [];
        if (found.length > 0) yield newestFirst ? found.reverse() : found;
        if (clock.monotonicMs() < turnEndsMs) continue;
        await new Promise<void>((resolve) => clock.soon(resolve));
        turnEndsMs = clock.monotonicMs() + TURN_MS;
      }
    }
  }

  #rowsWithIds(ids: ReadonlySet<string>): number[] {
    const { reader } = this.store.db;
    // The driver would cut an id at a NUL.
    const rows = [...ids].filter((id) => !id.includes("\0")).flatMap((id) =>
      reader.all(selectReaching, idKeyOf(id), furthestKeyOf(id))
        .filter((row) => membersOf(row).some((member) => member.id === id))
    );
    return [...new Set(rows.map(({ id }) => id))].sort((a, b) => a - b);
  }

  /** For each stretch, the ids of the rows that may hold a match, in order. */
  *#candidates(filter: HistoryFilter, { newestFirst, throughId = Infinity }: SearchOrder): Generator<number[]> {
    const { keys: { cipher }, db: { reader } } = this.store;
    const terms = this.#terms.ofFilter(filter);
    const stretches = this.#stretches(filter).filter(({ first_id }) => first_id <= throughId);
    for (const { first_id: first, last_id: last, isBlock } of newestFirst ? stretches.reverse() : stretches) {
      const offsets = isBlock ? offsetsWith(reader, cipher, first, terms) : undefined;
      if (offsets) yield offsets.map((offset) => first + offset).filter((id) => id <= last);
      else yield reader.all(selectIds, first, last, filter.box ?? null).map(({ id }) => id);
    }
  }

  #stretches({ sinceMs = -Infinity, untilMs = Infinity }: HistoryFilter): Stretch[] {
    return this.store.db.snapshot((reader) => {
      const blocks = reader.all(selectBlocks);
      const stretches: Stretch[] = blocks.filter((block) => block.latest_at >= sinceMs && block.earliest_at < untilMs)
        .map((block) => ({ ...block, isBlock: true }));
      const lastId = reader.get(selectLastId)!.last;
      const firstUnindexed = reader.get(selectFirstAfter, blocks.at(-1)?.last_id ?? 0)!.id ?? Infinity;
      for (let first = firstUnindexed; first <= lastId; first += BLOCK_IDS) {
        stretches.push({ first_id: first, last_id: Math.min(lastId, first + BLOCK_IDS - 1) });
      }
      return stretches;
    });
  }

  #matchesIn(rowId: number, filter: HistoryFilter, ids: ReadonlySet<string> | undefined): FoundMessage[] {
    const { keys, db } = this.store;
    const { sinceMs = -Infinity, untilMs = Infinity } = filter;
    return db.snapshot((reader) => {
      const row = reader.get(selectKept, rowId);
      if (!row || !isLaneWanted(row, filter) || this.#isExpired(row)) return [];
      const members = membersOf(row)
        .map((member, index) => ({ ...member, row, index, createdAt: row.created_at + (member.laterMs ?? 0) }))
        .filter(({ id, createdAt }) => (!ids || ids.has(id)) && createdAt >= sinceMs && createdAt < untilMs);
      const contents = members.length > 0 ? contentsOf(reader, keys, row) : undefined;
      return members.map((member) => ({ ...member, content: contents?.[member.index] }))
        .filter((message) => message.content?.length !== 0 && isHeadingWanted(message, filter));
    });
  }

  /** Such a row is hidden at once, and removed within a minute. */
  #isExpired({ channel, kept_tick }: KeptRow): boolean {
    const keepMs = this.channels.get(channel)?.keep_ms;
    return !keepMs || kept_tick + keepMs <= this.store.db.steady.now();
  }
}

/** A message's heading. Undefined if it is damaged. */
export function headingOf({ content }: FoundMessage): Heading | undefined {
  const decoded = content && unlessDamaged(() => decodeContent(content));
  if (!decoded) return undefined;
  const { payload: _, ...heading } = decoded;
  return heading;
}

function isLaneWanted(row: KeptRow, { box, peer, channel, allowedChannels }: HistoryFilter): boolean {
  return row.box === (box ?? row.box) && matchesName(row.peer, peer) && matchesName(row.channel, channel) &&
    (!allowedChannels || includesName(allowedChannels, row.channel));
}

function isHeadingWanted(message: FoundMessage, filter: HistoryFilter): boolean {
  const { type, correlationId, replayOf, metadata = {} } = filter;
  const entries = Object.entries(metadata);
  if ((type ?? correlationId ?? replayOf) === undefined && entries.length === 0) return true;
  const heading = headingOf(message);
  return heading !== undefined && heading.type === (type ?? heading.type) &&
    heading.correlationId === (correlationId ?? heading.correlationId) &&
    (replayOf === undefined || replayedIdOf(heading) === replayOf) &&
    entries.every(([key, value]) => heading.metadata[key] === value);
}
