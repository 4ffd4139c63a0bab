import type { GoneMessages } from "../../messages/table/row_repair.ts";

const MAX_NAMED = 20;

/** What the rebuilding of a damaged store could not save, and where the damaged one is. */
export interface Rebuild {
  readonly gone: readonly GoneMessages[];
  /** The places of the stored values and credentials that did not open. */
  readonly discarded: readonly string[];
  /** Other tables that may have lost rows. */
  readonly tables: readonly string[];
  readonly kept: string;
}

export function hasLoss({ gone, discarded, tables }: Rebuild): boolean {
  return gone.length + discarded.length + tables.length > 0;
}

/** The report in sentences. */
export function describeRebuild(rebuild: Rebuild): string[] {
  const { gone, discarded, tables, kept } = rebuild;
  return [
    ...hasLoss(rebuild) ? [] : ["Nothing was lost."],
    ...gone.slice(0, MAX_NAMED).map(describeGone),
    ...gone.length > MAX_NAMED
      ? [`${gone.length - MAX_NAMED} more lanes lost messages; see \`stowline audit list\`.`]
      : [],
    ...discarded.length > 0 ? [`These values did not open, and were removed: ${firstFew(discarded)}.`] : [],
    ...tables.length > 0 ? [`These tables may have lost rows: ${firstFew(tables)}.`] : [],
    `The damaged store is in ${kept}. Delete it when you no longer need it.`,
  ];
}

function describeGone({ box, peer, channel, count, sequences }: GoneMessages): string {
  const ranges = sequences.map(([first, last]) => {
    if (last === null) return `${first} and later`;
    return first === last ? `${first}` : `${first} to ${last}`;
  });
  const isExact = sequences.reduce((sum, [first, last]) => sum + (last ?? Infinity) - first + 1, 0) === count;
  const which = ranges.length === 0 ? "" : `, ${isExact ? "with" : "among"} the sequences ${firstFew(ranges)}`;
  return `Gone from the ${box} for ${peer}/${channel}: ${count} ${count === 1 ? "message" : "messages"}${which}.`;
}

function firstFew(items: readonly string[]): string {
  const more = items.length > MAX_NAMED ? ` and ${items.length - MAX_NAMED} more` : "";
  return items.slice(0, MAX_NAMED).join(", ") + more;
}
