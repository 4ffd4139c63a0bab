// Reads SQLite's write-ahead log as plain bytes: https://sqlite.org/fileformat2.html#the_write_ahead_log

const HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const MAGIC = 0x377f0682;

/** One page in the WAL. */
export interface WalFrame {
  readonly page: number;
  /** Of the page's bytes in the file. */
  readonly offset: number;
  readonly endsCommit: boolean;
  /** It belongs to this WAL, and its checksum follows from that of the frame before. */
  readonly isSound: boolean;
}

/** A WAL's frames, also those after a damaged one, where SQLite stops. */
export interface WalContents {
  /** Changes each time that the WAL starts over. Undefined if the header is missing or damaged. */
  readonly salt: string | undefined;
  readonly pageBytes: number;
  readonly frames: readonly WalFrame[];
  /** How many of the frames SQLite takes: those up to the last commit before any damage. */
  readonly usableFrames: number;
}

type Checksum = readonly [number, number];

/** Fills a buffer from a place in a file. False if the file ends first. */
export function readAt(file: Deno.FsFile, offset: number, buffer: Uint8Array): boolean {
  file.seekSync(offset, Deno.SeekMode.Start);
  for (let filled = 0; filled < buffer.length;) {
    const count = file.readSync(buffer.subarray(filled));
    if (!count) return false;
    filled += count;
  }
  return true;
}

/** Reads and verifies every frame. With no file, the WAL is empty. */
export function readWal(file: Deno.FsFile | undefined): WalContents {
  const nothing = { salt: undefined, pageBytes: 0, frames: [], usableFrames: 0 };
  const header = new DataView(new ArrayBuffer(HEADER_BYTES));
  if (!file || !readAt(file, 0, new Uint8Array(header.buffer))) return nothing;
  const littleEndian = header.getUint32(0) === MAGIC;
  let previous = checksumAt(header, 24);
  const isSound = (header.getUint32(0) & ~1) === MAGIC && same(previous, extend([0, 0], header, 0, 24, littleEndian));
  if (!isSound) return nothing;

  const pageBytes = header.getUint32(8);
  const bytes = new Uint8Array(FRAME_HEADER_BYTES + pageBytes);
  const frame = new DataView(bytes.buffer);
  const frames: WalFrame[] = [];
  for (let offset = HEADER_BYTES; readAt(file, offset, bytes); offset += bytes.length) {
    const ofHeader = extend(previous, frame, 0, 8, littleEndian);
    previous = checksumAt(frame, 16);
    frames.push({
      page: frame.getUint32(0),
      offset: offset + FRAME_HEADER_BYTES,
      endsCommit: frame.getUint32(4) !== 0,
      isSound: frame.getBigUint64(8) === header.getBigUint64(16) &&
        same(previous, extend(ofHeader, frame, FRAME_HEADER_BYTES, bytes.length, littleEndian)),
    });
  }
  const firstUnsound = frames.findIndex(({ isSound }) => !isSound);
  const sound = firstUnsound < 0 ? frames : frames.slice(0, firstUnsound);
  const salt = new Uint8Array(header.buffer, 16, 8).toHex();
  return { salt, pageBytes, frames, usableFrames: sound.findLastIndex(({ endsCommit }) => endsCommit) + 1 };
}

function checksumAt(view: DataView, offset: number): Checksum {
  return [view.getUint32(offset), view.getUint32(offset + 4)];
}

function same(a: Checksum, b: Checksum): boolean {
  return a[0] === b[0] && a[1] === b[1];
}

function extend(
  [first, second]: Checksum,
  view: DataView,
  start: number,
  end: number,
  littleEndian: boolean,
): Checksum {
  for (let offset = start; offset < end; offset += 8) {
    first = (first + view.getUint32(offset, littleEndian) + second) >>> 0;
    second = (second + view.getUint32(offset + 4, littleEndian) + first) >>> 0;
  }
  return [first, second];
}
