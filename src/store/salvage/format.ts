import { StowlineError } from "../../base/errors.ts";
import { MIGRATIONS } from "../migration_files.ts";
import { type SchemaObject, soundSchema } from "../schema.ts";
import type { PageFile } from "./page_file.ts";
import type { StoredValue } from "./record.ts";
import { TreePage } from "./tree_page.ts";
import { assignPages, type Tree } from "./trees.ts";

const USER_VERSION_OFFSET = 60;

/** How a damaged file is laid out. */
export interface StoredFormat {
  /** How many migrations it has had. */
  readonly migrationCount: number;
  /** The root page of each table and index, by name. */
  readonly roots: ReadonlyMap<string, number>;
}

/** Works the format out from three witnesses, of which any may be damaged: the header, the history and the schema. */
export function findFormat(file: PageFile, path: string): StoredFormat {
  const stored = rowsOf(file, { root: 1, hasRowids: true });
  const storedRoot = (name: string | null): number => Number(stored.find((row) => row[1] === name)?.[3]);
  const historyLength = rowsOf(file, { root: storedRoot("migrations") || 3, hasRowids: false }).length;
  if (historyLength > MIGRATIONS.length) {
    throw new StowlineError("bad_schema", `${path} was written by a newer release. Repair it with that release.`);
  }
  const stated = new DataView(file.page(1).buffer).getUint32(USER_VERSION_OFFSET);
  const texts = new Set(stored.map((row) => row[4]));
  const [best] = [...new Set([historyLength, stated])]
    .filter((count) => count > 0 && count <= MIGRATIONS.length)
    .map((count) => ({ count, objects: soundSchema(count) }))
    .sort((a, b) => likeness(b.objects, texts) - likeness(a.objects, texts));
  if (!best) {
    const advice = "Run `stowline restore FILE`, or `stowline restore --empty --force` to start with a new store.";
    throw new StowlineError("backend", `Too little is left of ${path} to repair it. ${advice}`);
  }

  // The same migrations give the same roots, unless someone has added a table by hand.
  const rootOf = ({ name, rootpage }: SchemaObject): number => {
    const root = storedRoot(name);
    return file.isRoot(root) && stored.filter((row) => row[3] === root).length === 1 ? root : rootpage!;
  };
  const trees = best.objects.filter(({ rootpage }) => rootpage);
  return { migrationCount: best.count, roots: new Map(trees.map((object) => [object.name!, rootOf(object)])) };
}

function likeness(objects: readonly SchemaObject[], texts: ReadonlySet<unknown>): number {
  return objects.reduce((score, { sql }) => score + (texts.has(sql) ? 1 : -1), 0);
}

function rowsOf(file: PageFile, tree: Tree): StoredValue[][] {
  return assignPages(file, [tree]).get(tree)!
    .flatMap((page) => new TreePage(file, page, tree.hasRowids).cells().cells)
    .map(({ values }) => values);
}
