import type * as v from "valibot";
import { composed } from "../base/text/names.ts";
import { nearest } from "../base/text/text.ts";
import type { KeyPath } from "../config/key_lines.ts";
import { isTable, keyName, type Mistake, readChecked, type TomlTable, unknownKey } from "../config/mistakes.ts";
import type { Environment } from "../crypto/master_key.ts";

/** What the reading of a set-up needs to know of its document and of the node. */
export interface SetupContext {
  /** What its entries are said to be declared in. */
  readonly origin: string;
  readonly role: "hub" | "agent";
  readonly environment: Environment;
  /** Where a path in the document leads. */
  absolutePath(typed: string): string;
  /** Collects all that is wrong. */
  readonly mistakes: Mistake[];
}

type EntrySchema = v.ObjectSchema<v.ObjectEntries, undefined>;

/** One table's values, or undefined if one of them is wrong. An unknown key is a mistake too. */
export function readEntry<S extends EntrySchema>(
  schema: S,
  table: TomlTable,
  path: KeyPath,
  mistakes: Mistake[],
): v.InferOutput<S> | undefined {
  const known = Object.keys(schema.entries);
  for (const key of Object.keys(table).filter((key) => !known.includes(key))) {
    mistakes.push(unknownKey([...path, key], keyName([...path, nearest(key, known)!])));
  }
  return readChecked(schema, table, path, mistakes);
}

/** The tables of a `[[section]]`, each with its path. A name that comes twice is a mistake. */
export function tablesOf(document: TomlTable, section: string, mistakes: Mistake[]): [TomlTable, KeyPath][] {
  const tables = document[section] ?? [];
  if (!Array.isArray(tables) || !tables.every(isTable)) {
    const text = `${section} must be written [[${section}]], in double brackets, once for each.`;
    mistakes.push({ path: [section], text });
    return [];
  }
  const names = new Set<string>();
  for (const [index, { name }] of tables.entries()) {
    if (typeof name !== "string") continue;
    if (names.has(composed(name))) {
      const text = `[[${section}]] has the name ${keyName([name])} twice. Remove or rename one.`;
      mistakes.push({ path: [section, index, "name"], text });
    }
    names.add(composed(name));
  }
  return tables.map((table, index) => [table, [section, index]]);
}
