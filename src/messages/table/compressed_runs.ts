// Readings and lab results repeat themselves, so a run of them compresses to about a seventh. Writing its pages costs
// several times what compressing it does.
import { concat, KIB, MIB } from "../../base/bytes/bytes.ts";
import { compress, decompress } from "../../base/bytes/zstd.ts";
import type { Channel } from "../../channels/channel.ts";
import type { Space } from "../../store/space.ts";
import { MAX_RUN_BYTES } from "./runs.ts";

// Where a plain run has the length of its first message, which is never this much.
const MARK = Uint8Array.of(0xff, 0xff);
const MIN_BYTES = 2 * KIB;
const WORTHWHILE_RATIO = 0.7;
const MIN_CAPACITY_BYTES = 256 * MIB;

/** The least that a row takes in memory once it is open, in SQL. */
export const OPENED_BYTES = "max(length(sealed), iif(spool IS NULL, size, 0))";

/** Whether a channel's runs are compressed. Not under a tight limit, since a run grows again when it is split. */
export function compressesRuns({ capacityBytes }: Space, channel: Channel | undefined): boolean {
  return capacityBytes >= MIN_CAPACITY_BYTES && channel?.compress !== false && !channel?.max_bytes;
}

/** What to seal in place of the packed contents of these messages. */
export function compressRun(packed: Uint8Array, messages: readonly { size: number }[]): Uint8Array {
  if (messages.length === 1 || packed.length < MIN_BYTES || packed.length > MAX_RUN_BYTES) return packed;
  // So that `OPENED_BYTES` is at least half of the truth.
  if (2 * messages.reduce((sum, { size }) => sum + size, 0) < packed.length) return packed;
  const compressed = compress(packed);
  return compressed.length < WORTHWHILE_RATIO * packed.length ? concat([MARK, compressed]) : packed;
}

/** The reverse of `compressRun`. */
export function expandRun(stored: Uint8Array, span: number): Uint8Array {
  const isCompressed = span > 1 && stored[0] === MARK[0] && stored[1] === MARK[1];
  return isCompressed ? decompress(stored.subarray(MARK.length), MAX_RUN_BYTES) : stored;
}
