// How the search index is stored. An entry says in four bytes that a row of its block may have a term. A block's entries
// are divided into parts by their terms, and each part is sealed, so the disk does not even tell which messages are alike.
import type { Cipher } from "../../crypto/cipher.ts";
import { type Reader, sql, type Transaction } from "../../store/sql.ts";
import { unlessDamaged } from "../table/damage.ts";

const PART_BITS = 4;
const OFFSET_BITS = 13;
const ENTRY_BYTES = 4;
/** How many parts a block has. */
export const PARTS = 1 << PART_BITS;
/** How many ids a block can cover. */
export const BLOCK_IDS = 1 << OFFSET_BITS;

const selectPart = sql("SELECT sealed FROM history_index WHERE block = ? AND part = ?", ["int", "int"], {
  sealed: "blob",
});
const savePart = sql(
  `INSERT INTO history_index (block, part, sealed) VALUES (?, ?, ?)
   ON CONFLICT (block, part) DO UPDATE SET sealed = excluded.sealed`,
  ["int", "int", "blob"],
);

/** One part of one block. A block is named by the id of its first row. */
export interface PartName {
  readonly block: number;
  readonly part: number;
}

/** The associated data of a part. */
export function partIdentity({ block, part }: PartName): string {
  return `history_index/${block}/${part}`;
}

/** The part that holds a term's entries. */
export function partOf(term: number): number {
  return term & PARTS - 1;
}

/** The entry that says that the row at `offset` in its block has a term. */
export function entryOf(term: number, offset: number): number {
  return term >>> PART_BITS << OFFSET_BITS | offset;
}

/** The place in its block of the row that an entry is about. */
export function offsetOf(entry: number): number {
  return entry & BLOCK_IDS - 1;
}

/** A part's entries. Undefined if it is missing or damaged. */
export function readPart(reader: Reader, cipher: Cipher, name: PartName): Int32Array | undefined {
  const sealed = reader.get(selectPart, name.block, name.part)?.sealed;
  const plain = sealed && unlessDamaged(() => cipher.open(sealed, partIdentity(name)));
  // The copy is aligned. Every machine that the runtime supports is little-endian.
  return plain && new Int32Array(plain.slice().buffer, 0, plain.length / ENTRY_BYTES);
}

/** Replaces a part's entries. */
export function writePart(tx: Transaction, cipher: Cipher, name: PartName, entries: Int32Array): void {
  const plain = new Uint8Array(entries.buffer, entries.byteOffset, entries.byteLength);
  tx.run(savePart, name.block, name.part, cipher.seal(plain, partIdentity(name)));
}

/** The offsets of a block's rows that may have all of these terms, in order. Undefined if the index cannot tell. */
export function offsetsWith(
  reader: Reader,
  cipher: Cipher,
  block: number,
  terms: readonly number[],
): number[] | undefined {
  let common: Set<number> | undefined;
  for (const term of terms) {
    const entries = readPart(reader, cipher, { block, part: partOf(term) });
    if (!entries) continue;
    const wanted = entryOf(term, 0) >> OFFSET_BITS;
    const found = new Set<number>();
    for (let index = 0; index < entries.length; index++) {
      const entry = entries[index]!;
      if (entry >> OFFSET_BITS === wanted && (!common || common.has(offsetOf(entry)))) found.add(offsetOf(entry));
    }
    common = found;
    if (common.size === 0) break;
  }
  return common && [...common];
}
