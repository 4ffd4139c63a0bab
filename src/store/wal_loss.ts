// SQLite takes a damaged frame for the end of the WAL, and drops every later commit without a word. Two things show
// that there were more, and neither costs a commit anything: the frames themselves, and the index that SQLite keeps in
// the -shm file.
import { openIfPresent, statIfPresent } from "../base/files/io.ts";
import type { Clock } from "../base/time/clock.ts";
import type { StorePaths } from "./paths.ts";
import { readAt, readWal, type WalContents } from "./wal_file.ts";

const INDEX_HEADER_BYTES = 48;

/** Commits that were made, and that SQLite will not find. */
export interface WalLoss {
  readonly usableFrames: number;
  readonly committedFrames: number;
}

/**
 * Call it before SQLite opens the store, which rebuilds the index, and only while this process has no connection to
 * it: closing the -shm file would drop that connection's locks.
 */
export function findWalLoss(paths: StorePaths, clock: Clock): WalLoss | undefined {
  using file = openIfPresent(paths.wal);
  const wal = readWal(file);
  const committedFrames = Math.max(committedByFrames(wal), committedByIndex(paths, wal, clock));
  return committedFrames > wal.usableFrames ? { usableFrames: wal.usableFrames, committedFrames } : undefined;
}

/** A power cut may tear the last transaction anywhere. But one that another follows had been synced. */
function committedByFrames({ frames }: WalContents): number {
  return frames.findLastIndex((frame, index) => frame.isSound && frame.endsCommit && frames[index + 1]?.isSound) + 1;
}

function committedByIndex({ walIndex }: StorePaths, wal: WalContents, clock: Clock): number {
  using file = openIfPresent(walIndex);
  const bytes = new Uint8Array(2 * INDEX_HEADER_BYTES + 4);
  if (!file || !readAt(file, 0, bytes)) return 0;
  const copyAt = (offset: number): string => bytes.subarray(offset, offset + INDEX_HEADER_BYTES).toHex();
  if (copyAt(0) !== copyAt(INDEX_HEADER_BYTES)) return 0;
  const words = new Uint32Array(bytes.buffer);
  const lastFrame = words[4]!;
  const checkpointedFrames = words[24]!;
  if (wal.salt !== undefined) {
    const isAllInDatabase = checkpointedFrames >= lastFrame && wal.usableFrames === 0;
    return wal.salt === bytes.subarray(32, 40).toHex() && !isAllInDatabase ? lastFrame : 0;
  }
  // The index is never synced, so after a power cut it may still describe a WAL that was emptied in good order.
  return checkpointedFrames < lastFrame && isFromThisBoot(walIndex, clock) ? lastFrame : 0;
}

function isFromThisBoot(path: string, clock: Clock): boolean {
  const ageMs = clock.wallMs() - (statIfPresent(path)?.mtime?.getTime() ?? 0);
  return ageMs >= 0 && ageMs < clock.uptimeMs();
}
