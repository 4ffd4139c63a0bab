// Readings and lab results repeat themselves, so a run of them compresses to about a seventh. Writing its pages costs
// several times what compressing it does.
import { KIB, MIB } from "../../base/bytes/bytes.ts";
import { pooled } from "../../base/bytes/pool.ts";
import { compress, decompress } from "../../base/bytes/zstd.ts";
import type { Channel } from "../../channels/channel.ts";
import type { Space } from "../../store/space.ts";
import { LENGTH_BYTES, MAX_RUN_BYTES, readLength, writeLength } from "./runs.ts";

// A compressed run is this mark, a length, a zstd frame of that length, and zeros. No plain run starts with the mark.
const MARK = 0xffff;
const HEADER_BYTES = 2 * LENGTH_BYTES;
const MIN_BYTES = 2 * KIB;
// With the zeros. A row's size then does not show that its messages are nearly all alike.
const MIN_BYTES_EACH = 16;
const WORTHWHILE_RATIO = 0.85;
const MIN_CAPACITY_BYTES = 256 * MIB;

/** The least that a row takes in memory once it is open, in SQL. */
export const OPENED_BYTES = "max(length(sealed), iif(spool IS NULL, size, 0))";

/** Gives what to seal in place of the packed contents of these messages. */
export type RunCompressor = (packed: Uint8Array, messages: readonly { size: number }[]) => Uint8Array;

/** The one for a channel. Under a tight limit it leaves runs as they are, since a run grows again when it is split. */
export function runCompressor({ capacityBytes }: Space, channel: Channel | undefined): RunCompressor {
  const compresses = capacityBytes >= MIN_CAPACITY_BYTES && channel?.compress !== false && !channel?.max_bytes;
  return compresses ? compressRun : (packed) => packed;
}

/** The `RunCompressor` that compresses, wherever that pays. */
function compressRun(packed: Uint8Array, messages: readonly { size: number }[]): Uint8Array {
  if (messages.length === 1 || packed.length < MIN_BYTES || packed.length > MAX_RUN_BYTES) return packed;
  // So that `OPENED_BYTES` is at least half of the truth.
  if (2 * messages.reduce((sum, { size }) => sum + size, 0) < packed.length) return packed;
  const compressed = compress(packed);
  const length = Math.max(HEADER_BYTES + compressed.length, MIN_BYTES_EACH * messages.length);
  if (length > WORTHWHILE_RATIO * packed.length) return packed;
  const stored = pooled(length);
  writeLength(stored, 0, MARK);
  writeLength(stored, LENGTH_BYTES, compressed.length);
  stored.set(compressed, HEADER_BYTES);
  return stored;
}

/** The reverse of `compressRun`. */
export function expandRun(stored: Uint8Array, span: number): Uint8Array {
  if (span === 1 || readLength(stored, 0) !== MARK) return stored;
  return decompress(stored.subarray(HEADER_BYTES, HEADER_BYTES + readLength(stored, LENGTH_BYTES)), MAX_RUN_BYTES);
}
