// What `gap` and `fleet gap` print.
import { plural } from "../base/text/text.ts";
import { isoTime } from "../base/text/units.ts";
import type { Gap } from "../messages/gaps/gap_list.ts";
import type { Invocation } from "./invocation.ts";
import { table } from "./output.ts";

/** Lists one node's gaps. `node` is what the table calls that node. */
export function printGaps(cli: Invocation, gaps: readonly Gap[], node: string): void {
  const rows = gaps.map(({ box, peer, channel, first_sequence, last_sequence, found_at }) => [
    box === "inbox" ? node : "the peer",
    peer,
    channel,
    `${first_sequence} to ${last_sequence}`,
    isoTime(found_at),
  ]);
  const header = ["MISSING ON", "PEER", "CHANNEL", "SEQUENCES", "FOUND"];
  const json = gaps.map((gap) => ({ ...gap, found_at: isoTime(gap.found_at) }));
  cli.print({ gaps: json }, rows.length > 0 ? table([header, ...rows]) : "No gaps.");
}

export function printClearedGaps(cli: Invocation, count: number): void {
  cli.print({ cleared: count }, `Cleared ${plural(count, "gap")}.`);
}
