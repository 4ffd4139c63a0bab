// Builds the search index behind the commits that keep messages, thousands of messages at a time. A search reads the
// few rows that are not indexed yet.
import { MIB } from "../../base/bytes/bytes.ts";
import type { Keys } from "../../crypto/keys.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { membersOf } from "../table/members.ts";
import { BLOCK_IDS, entryOf, offsetOf, partOf, PARTS, readPart, writePart } from "./index_parts.ts";
import { contentsOf, KEPT_COLUMNS, type KeptRow, SELECT_KEPT } from "./rows.ts";
import { Terms } from "./terms.ts";

/** One step indexes this much, and is due once there is as much. */
const STEP = { rows: 256, messages: 4096, bytes: 2 * MIB };
/** A block that has this many takes no more. Until then, each step writes it again. */
const FULL_BLOCK_ENTRIES = 32_768;

const BLOCK = {
  first_id: "int",
  last_id: "int",
  earliest_at: "int",
  latest_at: "int",
  entries: "int",
  indexed_rows: "int",
  removed_rows: "int",
} as const;
const BLOCKS = `SELECT ${Object.keys(BLOCK).join(", ")} FROM history_blocks`;
/** Every block, the oldest first. */
export const selectBlocks = sql(`${BLOCKS} ORDER BY first_id`, [], BLOCK);
const selectLastBlock = sql(`${BLOCKS} ORDER BY first_id DESC LIMIT 1`, [], BLOCK);
const selectSparseBlock = sql(`${BLOCKS} WHERE 2 * removed_rows > indexed_rows LIMIT 1`, [], BLOCK);
const saveBlock = sql(
  `INSERT INTO history_blocks (${Object.keys(BLOCK).join(", ")}) VALUES (?, ?, ?, ?, ?, ?, ?)
   ON CONFLICT (first_id) DO UPDATE SET last_id = excluded.last_id, earliest_at = excluded.earliest_at,
     latest_at = excluded.latest_at, entries = excluded.entries, indexed_rows = excluded.indexed_rows,
     removed_rows = excluded.removed_rows`,
  ["int", "int", "int", "int", "int", "int", "int"],
);
const deleteBlock = sql("DELETE FROM history_blocks WHERE first_id = ?", ["int"]);
const selectAfter = sql(`${SELECT_KEPT} AND h.id > ? ORDER BY h.id LIMIT ${STEP.rows}`, ["int"], KEPT_COLUMNS);
const selectUnindexed = sql(
  `SELECT count(*) AS count, coalesce(sum(span), 0) AS messages, coalesce(sum(bytes), 0) AS bytes
   FROM (SELECT span, bytes FROM history WHERE id > ? ORDER BY id LIMIT ${STEP.rows}) unindexed`,
  ["int"],
  { count: "int", messages: "int", bytes: "int" },
);
const selectIds = sql("SELECT id FROM history WHERE id BETWEEN ? AND ?", ["int", "int"], { id: "int" });

type Block = RowOf<typeof selectBlocks>;

/** Keeps the search index up with the history. */
export class HistoryIndexer {
  #terms: Terms | undefined;

  constructor(private readonly keys: Keys) {}

  /** Whether enough has been kept for a step. */
  isDue(reader: Reader): boolean {
    const { count, messages, bytes } = reader.get(selectUnindexed, reader.get(selectLastBlock)?.last_id ?? 0)!;
    return count >= STEP.rows || messages >= STEP.messages || bytes >= STEP.bytes;
  }

  /** Indexes the next rows. True if another step is due. */
  step(tx: Transaction): boolean {
    const { keys } = this;
    const terms = this.#terms ??= new Terms(keys);
    const last = tx.get(selectLastBlock);
    const rows = tx.all(selectAfter, last?.last_id ?? 0);
    if (!rows[0]) return false;
    const takesMore = last && last.entries < FULL_BLOCK_ENTRIES && rows[0].id < last.first_id + BLOCK_IDS;
    const block = takesMore ? last : emptyBlock(rows[0]);
    const added = Array.from({ length: PARTS }, (): number[] => []);
    const done = { messages: 0, bytes: 0 };
    for (const row of rows) {
      const offset = row.id - block.first_id;
      if (offset >= BLOCK_IDS || done.messages >= STEP.messages || done.bytes >= STEP.bytes) break;
      for (const term of terms.ofRow(row, contentsOf(tx, keys, row) ?? [])) {
        added[partOf(term)]!.push(entryOf(term, offset));
        block.entries++;
      }
      extend(block, row);
      done.messages += row.span;
      done.bytes += row.bytes;
    }
    save(tx, block);
    added.forEach((entries, part) => {
      const name = { block: block.first_id, part };
      const earlier = takesMore ? readPart(tx, keys.cipher, name) : new Int32Array(0);
      // A damaged part stays so, and a search then reads the block's rows.
      if (!earlier || (takesMore && entries.length === 0)) return;
      const joined = new Int32Array(earlier.length + entries.length);
      joined.set(earlier);
      joined.set(entries, earlier.length);
      writePart(tx, keys.cipher, name, joined);
    });
    return this.isDue(tx);
  }

  /** Drops the entries of removed rows from one block that has lost most of its rows. False if there is none. */
  shrink(tx: Transaction): boolean {
    const block = tx.get(selectSparseBlock);
    if (!block) return false;
    const { cipher } = this.keys;
    const offsets = new Set(tx.all(selectIds, block.first_id, block.last_id).map(({ id }) => id - block.first_id));
    if (offsets.size === 0) return tx.run(deleteBlock, block.first_id) > 0;
    let entries = 0;
    for (let part = 0; part < PARTS; part++) {
      const name = { block: block.first_id, part };
      const left = readPart(tx, cipher, name)?.filter((entry) => offsets.has(offsetOf(entry)));
      if (left) writePart(tx, cipher, name, left);
      entries += left?.length ?? 0;
    }
    save(tx, { ...block, entries, indexed_rows: offsets.size, removed_rows: 0 });
    return true;
  }
}

function emptyBlock({ id, created_at: at }: KeptRow): Block {
  return { first_id: id, last_id: id, earliest_at: at, latest_at: at, entries: 0, indexed_rows: 0, removed_rows: 0 };
}

function extend(block: Block, row: KeptRow): void {
  const laterMs = row.members === null ? 0 : membersOf(row).at(-1)?.laterMs ?? 0;
  block.last_id = row.id;
  block.indexed_rows++;
  block.earliest_at = Math.min(block.earliest_at, row.created_at);
  block.latest_at = Math.max(block.latest_at, row.created_at + laterMs);
}

function save(tx: Transaction, block: Block): void {
  const { first_id, last_id, earliest_at, latest_at, entries, indexed_rows, removed_rows } = block;
  tx.run(saveBlock, first_id, last_id, earliest_at, latest_at, entries, indexed_rows, removed_rows);
}
