/** One channel's row in the doubly linked list that stores the drain order. */
export interface ListEntry {
  readonly name: string;
  readonly prev: string | null;
  readonly next: string | null;
}

/** Every entry once, in the list's order as far as a broken list still has one. */
export function walk<T extends ListEntry>(links: readonly T[]): T[] {
  const unvisited = new Map(links.map((link) => [link.name, link]));
  const order: T[] = [];
  for (const start of [...links.filter((link) => link.prev === null), ...links]) {
    for (let link = unvisited.get(start.name); link; link = unvisited.get(link.next ?? "")) {
      unvisited.delete(link.name);
      order.push(link);
    }
  }
  return order;
}

/** The entries of a whole list in this order. */
export function linksFor(names: readonly string[]): ListEntry[] {
  return names.map((name, index) => ({ name, prev: names[index - 1] ?? null, next: names[index + 1] ?? null }));
}

/** What is wrong with the list, in words. Undefined if there is one head, one tail, no cycle and no stray. */
export function findFlaw(links: readonly ListEntry[]): string | undefined {
  if (links.length === 0) return undefined;
  const heads = links.filter((link) => link.prev === null).length;
  const tails = links.filter((link) => link.next === null).length;
  if (heads !== 1 || tails !== 1) return `it has ${heads} heads and ${tails} tails, not one of each`;
  const order = walk(links);
  const expected = linksFor(order.map((link) => link.name));
  const wrong = order.find((link, index) => link.prev !== expected[index]!.prev || link.next !== expected[index]!.next);
  return wrong && `there is a cycle or a stray at ${wrong.name}`;
}
