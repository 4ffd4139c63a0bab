/** From the first number up to, and not including, the second. */
export type Range = [number, number];

// A set of numbers is a list of ranges that ascend and do not touch.

/** How many numbers the set has. */
export function sizeOf(set: readonly Range[]): number {
  return set.reduce((sum, [from, to]) => sum + to - from, 0);
}

/** Whether the set has any number of this range. */
export function overlaps(set: readonly Range[], from: number, to = from + 1): boolean {
  return set.some((range) => range[0] < to && from < range[1]);
}

/** Adds a range to the set, in place. `from` is beyond all that the set has. */
export function extend(set: Range[], from: number, to: number): void {
  const last = set.at(-1);
  if (last?.[1] === from) last[1] = to;
  else set.push([from, to]);
}

/** A new set that lacks these numbers. */
export function without(set: readonly Range[], numbers: readonly number[]): Range[] {
  const sorted = numbers.toSorted((a, b) => a - b);
  const rest: Range[] = [];
  let index = 0;
  for (let [from, to] of set) {
    for (; index < sorted.length && sorted[index]! < to; index++) {
      const number = sorted[index]!;
      if (number > from) rest.push([from, number]);
      from = Math.max(from, number + 1);
    }
    if (from < to) rest.push([from, to]);
  }
  return rest;
}
