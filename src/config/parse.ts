import { parse as parseToml, TomlError } from "smol-toml";
import { nearest, printable } from "../base/text/text.ts";
import { ambiguityOf } from "../base/text/units.ts";
import { findContradictions } from "./contradictions.ts";
import type { KeyPath } from "./key_lines.ts";
import { configRefusal, isTable, type Mistake, readChecked, type TomlTable, unknownKey } from "./mistakes.ts";
import { type ConfigFile, FILE, PEER, SECTIONS, SETUP_SECTIONS } from "./schema.ts";

/** The mistake of a node that is no hub and knows of none. */
export const NO_TUNNEL: Mistake = {
  path: ["tunnel"],
  text: "[tunnel] needs `url` or `join_file` for an agent, or `listen` for a hub.",
};

const KEYS = new Map<string, string[]>([
  ...Object.entries(SECTIONS).map(([name, schema]): [string, string[]] => [name, Object.keys(schema.entries)]),
  ["peers", Object.keys(PEER.entries)],
]);

/** All that could be read of a config's text. */
export interface ConfigReading {
  /** Undefined if the text is not TOML. */
  readonly tables?: TomlTable;
  /** The sections whose values are valid, with their defaults. */
  readonly sections: Partial<ConfigFile>;
  readonly mistakes: Mistake[];
}

/** Checks a config's TOML and fills in the defaults. Every error names the file, and the line where there is one. */
export function parseConfig(text: string, path: string): ConfigFile & { readonly tables: TomlTable } {
  const { tables, sections, mistakes } = readConfig(text);
  if (mistakes.length > 0) throw configRefusal({ path, text }, mistakes);
  return { ...sections as ConfigFile, tables: tables! };
}

/** Finds every mistake in the node's own sections. Those of a declared set-up are left to src/setup/. */
export function readConfig(text: string): ConfigReading {
  const mistakes: Mistake[] = [];
  const tables = readToml(text, mistakes);
  if (!tables) return { sections: {}, mistakes };
  // Such as a file that is being written.
  if (Object.keys(tables).length === 0) mistakes.push(NO_TUNNEL);
  mistakes.push(...findUnknownKeys(tables).map((path) => unknownKey(path, nearestKey(path))));

  const sections: Record<string, unknown> = {};
  for (const [name, schema] of Object.entries(FILE.entries)) {
    const isSection = name in SECTIONS;
    const value = tables[name] ?? (isSection ? {} : undefined);
    // The schema takes a list or a date for an empty section, and would silently use the defaults.
    if (isSection && (Array.isArray(value) || value instanceof Date)) {
      mistakes.push({ path: [name], text: `${name} must be one section, written [${name}] in single brackets.` });
    } else {
      sections[name] = readChecked(schema, value, [name], mistakes);
    }
  }
  return { tables, sections, mistakes: [...mistakes, ...findContradictions(sections)] };
}

/** Parses TOML, or adds the mistake at which the parser stopped. */
export function readToml(text: string, mistakes: Mistake[]): TomlTable | undefined {
  try {
    return parseToml(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // Only its first line: the rest quotes the file, which may hold a proxy's password.
    const problem = printable(error.message.split("\n")[0]!.replace("Invalid TOML document: ", ""));
    const advice = syntaxAdvice(text.split("\n")[error.line - 1] ?? "");
    mistakes.push({ path: [], line: error.line, text: `${problem}. ${advice}` });
    return undefined;
  }
}

/** Durations and sizes that are still read as release 0.1 read them, though they may have been meant otherwise. */
export function findAmbiguousUnits(tables: TomlTable): Mistake[] {
  return Object.keys(SECTIONS).flatMap((name) =>
    Object.entries(isTable(tables[name]) ? tables[name] : {}).flatMap(([key, value]) => {
      if (typeof value !== "string") return [];
      const ambiguity = /^[\d. ]+[a-z]{1,3}$/i.test(value) && ambiguityOf(value);
      if (!ambiguity) return [];
      const unit = value.endsWith("b") ? "bytes" : "minutes";
      return { path: [name, key], text: `${name}.${key} is read as ${unit}. ${ambiguity}` };
    })
  );
}

function syntaxAdvice(line: string): string {
  // Text that was copied from a page or a mail looks right, and is not.
  if (/[\u00a0\u200b\u202f\u3000]/.test(line)) return "This line has a no-break or invisible space. Type it again.";
  if (line.startsWith("```")) return "Remove the ``` lines that were copied with the text.";
  if (/=\s*"[^"]*\\[^"\\]/.test(line)) return "In \"double quotes\" a backslash is special. Use 'single quotes'.";
  return 'Text goes in plain "quotes", and each [section] and key appears once.';
}

function findUnknownKeys(tables: TomlTable): KeyPath[] {
  return Object.entries(tables).flatMap(([section, value]): KeyPath[] => {
    const known = KEYS.get(section);
    if (!known) return SETUP_SECTIONS.includes(section) ? [] : [[section]];
    return [value].flat().flatMap((table, index) =>
      Object.keys(isTable(table) ? table : {})
        .filter((key) => !known.includes(key))
        .map((key) => Array.isArray(value) ? [section, index, key] : [section, key])
    );
  });
}

function nearestKey(path: KeyPath): string {
  const section = String(path[0]);
  const key = String(path.at(-1));
  // A right key in the wrong section is nearer than any misspelling.
  const home = [...KEYS].find(([, keys]) => keys.includes(key))?.[0];
  if (home) return `${home}.${key}`;
  if (path.length === 1) return headingOf(nearest(key, [...KEYS.keys(), ...SETUP_SECTIONS])!);
  return `${section}.${nearest(key, KEYS.get(section)!)}`;
}

/** A section's heading as it has to be typed. */
function headingOf(section: string): string {
  return section in SECTIONS || section === "credentials" ? `[${section}]` : `[[${section}]]`;
}
