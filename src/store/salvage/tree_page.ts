// One page of a b-tree, read with no trust in its header: https://sqlite.org/fileformat2.html#b_tree_pages
import { concat } from "../../base/bytes/bytes.ts";
import type { PageFile } from "./page_file.ts";
import { decodeRecord, readVarint, type StoredValue } from "./record.ts";

const FILE_HEADER_BYTES = 100;
const LEAF_TYPES = [0x0a, 0x0d];
const INTERIOR_TYPES = [0x02, 0x05];
const MIN_CELL_BYTES = 4;

/** A row of a table, or an entry of an index. */
export interface TreeCell {
  /** Undefined in an index, and in a table without rowids. */
  readonly rowid: number | undefined;
  readonly values: StoredValue[];
}

/** A page of a tree. `hasRowids` says of which kind the tree is, since the page's own word may be the damage. */
export class TreePage {
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #header: number;
  readonly #isLeaf: boolean;

  constructor(private readonly file: PageFile, number: number, private readonly hasRowids: boolean) {
    this.#bytes = file.page(number);
    this.#view = new DataView(this.#bytes.buffer);
    this.#header = number === 1 ? FILE_HEADER_BYTES : 0;
    const type = this.#bytes[this.#header]!;
    const isMappedLeaf = file.mappedChildren(number).length === 0;
    this.#isLeaf = LEAF_TYPES.includes(type) || (isMappedLeaf && !INTERIOR_TYPES.includes(type));
  }

  /** The pages that it points to. */
  children(): number[] {
    if (this.#isLeaf) return [];
    const pointers = this.#cellOffsets().map((offset) => this.#view.getUint32(offset));
    return [...pointers, this.#view.getUint32(this.#header + 8)];
  }

  /** Every cell that reads, whether or not the header still leads to it. `isWhole` if none seems to be missing. */
  cells(): { cells: TreeCell[]; isWhole: boolean } {
    if (!this.#isLeaf && this.hasRowids) return { cells: [], isWhole: true };
    const found = new Map<number, { cell: TreeCell; end: number }>();
    for (const offset of this.#cellOffsets()) {
      const read = this.#readCell(offset);
      if (read) found.set(offset, read);
    }
    const freeEnds = this.#freeBlocks();
    const contentStart = this.#view.getUint16(this.#header + 5);
    const cells: TreeCell[] = [];
    for (
      let offset = Math.max(this.#header + 8, Math.min(contentStart, ...found.keys()));
      offset < this.#bytes.length;
    ) {
      const read = found.get(offset) ?? (freeEnds.has(offset) ? undefined : this.#readCell(offset));
      if (read) cells.push(read.cell);
      found.delete(offset);
      offset = read?.end ?? freeEnds.get(offset) ?? offset + 1;
    }
    for (const { cell } of found.values()) cells.push(cell);
    const isBlank = this.#bytes[this.#header] === 0 && contentStart === 0;
    return { cells, isWhole: !isBlank && cells.length >= this.#view.getUint16(this.#header + 3) };
  }

  /** From the list after the header, which ends at the latest where the first cell begins. */
  #cellOffsets(): number[] {
    const offsets: number[] = [];
    const listStart = this.#header + (this.#isLeaf ? 8 : 12);
    const count = this.#view.getUint16(this.#header + 3);
    const listEnd = Math.min(listStart + 2 * count, this.#bytes.length);
    for (let place = listStart; place < listEnd && !offsets.includes(place); place += 2) {
      const offset = this.#view.getUint16(place);
      if (offset > place && offset <= this.#bytes.length - MIN_CELL_BYTES) offsets.push(offset);
    }
    return offsets;
  }

  /** Where each stretch ends that once held a cell. */
  #freeBlocks(): Map<number, number> {
    const ends = new Map<number, number>();
    let offset = this.#view.getUint16(this.#header + 1);
    for (let previous = 0; offset > previous && offset <= this.#bytes.length - MIN_CELL_BYTES;) {
      ends.set(offset, offset + Math.max(MIN_CELL_BYTES, this.#view.getUint16(offset + 2)));
      previous = offset;
      offset = this.#view.getUint16(offset);
    }
    return ends;
  }

  #readCell(offset: number): { cell: TreeCell; end: number } | undefined {
    const size = readVarint(this.#bytes, this.#isLeaf ? offset : offset + 4);
    const rowid = this.hasRowids ? readVarint(this.#bytes, size.end) : undefined;
    const start = (rowid ?? size).end;
    if (!(size.value > 1 && size.value < this.file.pageCount * this.file.pageBytes)) return undefined;
    const localEnd = start + this.#localBytes(size.value);
    const overflows = localEnd - start < size.value;
    const end = overflows ? localEnd + 4 : localEnd;
    if (end > this.#bytes.length) return undefined;
    const local = this.#bytes.subarray(start, localEnd);
    const record = overflows ? this.#withOverflow(local, size.value, this.#view.getUint32(localEnd)) : local;
    const values = record && decodeRecord(record);
    return values && { cell: { rowid: rowid?.value, values }, end };
  }

  /** How much of a record lies in the page itself. */
  #localBytes(recordBytes: number): number {
    const { pageBytes } = this.file;
    const most = this.hasRowids ? pageBytes - 35 : Math.floor((pageBytes - 12) * 64 / 255) - 23;
    if (recordBytes <= most) return recordBytes;
    const least = Math.floor((pageBytes - 12) * 32 / 255) - 23;
    const filling = least + (recordBytes - least) % (pageBytes - 4);
    return filling <= most ? filling : least;
  }

  #withOverflow(local: Uint8Array, recordBytes: number, firstPage: number): Uint8Array | undefined {
    const parts = [local];
    const seen = new Set<number>();
    for (let number = firstPage, left = recordBytes - local.length; left > 0; left -= parts.at(-1)!.length) {
      if (number < 2 || number > this.file.pageCount || seen.has(number)) return undefined;
      seen.add(number);
      const page = this.file.page(number);
      parts.push(page.subarray(4, 4 + left));
      number = new DataView(page.buffer).getUint32(0);
    }
    return concat(parts);
  }
}
