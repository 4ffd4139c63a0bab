// A replay can be for one consumer alone. Its queue notes those positions, so that no consumer added later gets them.
import { type Reader, sql, type Transaction } from "../../../store/sql.ts";
import { rowFrom } from "./copy_rows.ts";

const selectRanges = sql("SELECT sole_ranges FROM inbox_queues WHERE id = ?", ["int"], { sole_ranges: "text?" });
const updateRanges = sql("UPDATE inbox_queues SET sole_ranges = ? WHERE id = ?", ["text", "int"]);

type PositionRange = readonly [first: number, last: number];

/** Notes that a queue's newest copies are for it alone, and forgets the ranges that it has finished. */
export function noteSoleCopies(tx: Transaction, queue: number, positions: readonly number[]): void {
  const firstHeld = rowFrom(tx, queue, 0)!.first;
  const ranges = rangesOf(tx, queue).filter(([, last]) => last >= firstHeld);
  const first = ranges.at(-1)?.[1] === positions[0]! - 1 ? ranges.pop()![0] : positions[0]!;
  tx.run(updateRanges, JSON.stringify([...ranges, [first, positions.at(-1)]]), queue);
}

/** Those of these rising positions that are not for one of these queues alone. */
export function withoutSoleCopies(reader: Reader, queues: readonly { id: number }[], positions: number[]): number[] {
  const ranges = queues.flatMap(({ id }) => rangesOf(reader, id))
    .filter(([first, last]) => last >= positions[0]! && first <= positions.at(-1)!);
  return positions.filter((position) => !ranges.some(([first, last]) => first <= position && position <= last));
}

function rangesOf(reader: Reader, queue: number): PositionRange[] {
  return JSON.parse(reader.get(selectRanges, queue)?.sole_ranges ?? "[]");
}
