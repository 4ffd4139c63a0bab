import type { PageFile } from "./page_file.ts";
import { TreePage } from "./tree_page.ts";

/** A table or an index, as a b-tree in the file. */
export interface Tree {
  readonly root: number;
  readonly hasRowids: boolean;
}

type Claim = readonly [tree: Tree, page: number];

/**
 * Says which pages belong to each tree. A page's parent points to it, and the pointer map names that parent. Either may
 * be damaged, so the pages on which both agree are given out first, and no page is given out twice.
 */
export function assignPages(file: PageFile, trees: readonly Tree[]): Map<Tree, number[]> {
  const pages = new Map(trees.map((tree) => [tree, [] as number[]]));
  const taken = new Set<number>();
  const agreed: Claim[] = trees.map((tree) => [tree, tree.root]);
  const onlyPointedTo: Claim[] = [];
  const onlyMapped: Claim[] = [];
  const nextClaim = (): Claim | undefined => agreed.pop() ?? onlyPointedTo.pop() ?? onlyMapped.pop();

  for (let claim = nextClaim(); claim; claim = nextClaim()) {
    const [tree, page] = claim;
    if (taken.has(page) || page < 1 || page > file.pageCount) continue;
    taken.add(page);
    pages.get(tree)!.push(page);
    const pointedTo = new Set(new TreePage(file, page, tree.hasRowids).children());
    const mapped = new Set(file.mappedChildren(page));
    // Where the map knows of a child that the page has lost, a stray pointer is the damage, and may lead to old rows.
    const trustsPointers = mapped.isSubsetOf(pointedTo);
    // Last first, so that they come off the stack in the order of their keys.
    for (const child of [...pointedTo].reverse()) {
      if (mapped.has(child)) agreed.push([tree, child]);
      else if (trustsPointers) onlyPointedTo.push([tree, child]);
    }
    for (const child of mapped.difference(pointedTo)) onlyMapped.push([tree, child]);
  }
  return pages;
}
