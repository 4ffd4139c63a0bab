import { openIfPresent } from "../../base/files/io.ts";
import type { StorePaths } from "../paths.ts";
import { readAt, readWal } from "../wal_file.ts";

const PAGE_SIZES = [4096, 1024, 512, 2048, 8192, 16384, 32768];
const MAP_ENTRY_BYTES = 5;
const ROOT = 1;
const CHILD = 5;

/**
 * A database's pages as plain bytes, with the WAL's commits laid over them. It needs nothing in the file to be sound.
 * No connection to the database may be open in this process, since closing the file would drop its locks.
 */
export class PageFile implements Disposable {
  readonly pageBytes: number;
  readonly pageCount: number;
  readonly #database: Deno.FsFile;
  readonly #wal: Deno.FsFile | undefined;
  readonly #walOffsets = new Map<number, number>();
  readonly #roots = new Set<number>([1]);
  readonly #children = new Map<number, number[]>();

  constructor(paths: StorePaths) {
    this.#database = Deno.openSync(paths.database);
    this.#wal = openIfPresent(paths.wal);
    const { frames, usableFrames, pageBytes } = readWal(this.#wal);
    for (const { page, offset } of frames.slice(0, usableFrames)) this.#walOffsets.set(page, offset);
    this.pageBytes = pageBytes || this.#findPageSize();
    const pagesInFile = Math.ceil(this.#database.statSync().size / this.pageBytes);
    this.pageCount = this.#walOffsets.keys().reduce((last, page) => Math.max(last, page), pagesInFile);
    this.#readPointerMap();
  }

  /** All zeros for a page that is not there, or that the disk cannot read. */
  page(number: number): Uint8Array {
    const bytes = new Uint8Array(this.pageBytes);
    const walOffset = this.#walOffsets.get(number);
    try {
      if (walOffset !== undefined) readAt(this.#wal!, walOffset, bytes);
      else if (number > 0) readAt(this.#database, (number - 1) * this.pageBytes, bytes);
      return bytes;
    } catch {
      return bytes.fill(0);
    }
  }

  /** Whether the pointer map, which SQLite keeps for auto-vacuum, has this page as the root of a tree. */
  isRoot(number: number): boolean {
    return this.#roots.has(number);
  }

  /** The pages that the pointer map has under this one: a second witness beside the page's own pointers. */
  mappedChildren(number: number): readonly number[] {
    return this.#children.get(number) ?? [];
  }

  [Symbol.dispose](): void {
    this.#database.close();
    this.#wal?.close();
  }

  #findPageSize(): number {
    const bytes = new Uint8Array(MAP_ENTRY_BYTES);
    readAt(this.#database, 16, bytes);
    const stated = bytes[0]! << 8 | bytes[1]!;
    if (PAGE_SIZES.includes(stated)) return stated;
    // The second page begins with the map's entry for a root.
    return PAGE_SIZES.find((size) => readAt(this.#database, size, bytes) && bytes.toHex() === "0100000000") ?? 4096;
  }

  #readPointerMap(): void {
    const entries = Math.floor(this.pageBytes / MAP_ENTRY_BYTES);
    // SQLite leaves the page at 1 GiB unused, for its locks.
    const lockPage = 2 ** 30 / this.pageBytes + 1;
    for (let slot = 2; slot <= this.pageCount; slot += entries + 1) {
      const mapPage = slot === lockPage ? slot + 1 : slot;
      const map = new DataView(this.page(mapPage).buffer);
      for (let page = mapPage + 1; page <= Math.min(slot + entries, this.pageCount); page++) {
        const offset = (page - mapPage - 1) * MAP_ENTRY_BYTES;
        if (map.getUint8(offset) === ROOT) this.#roots.add(page);
        if (map.getUint8(offset) !== CHILD) continue;
        const parent = map.getUint32(offset + 1);
        if (!this.#children.has(parent)) this.#children.set(parent, []);
        this.#children.get(parent)!.push(page);
      }
    }
  }
}
