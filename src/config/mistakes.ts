import * as v from "valibot";
import { StowlineError } from "../base/errors.ts";
import { printable, quote } from "../base/text/text.ts";
import { withAmbiguity } from "../base/text/units.ts";
import { keyLines, type KeyPath, lineOf } from "./key_lines.ts";

/** An error lists this many mistakes, since it also goes into the status. */
const MAX_LISTED = 5;

/** One thing that is wrong in a TOML document. The text repeats no value, which could be a secret. */
export interface Mistake {
  readonly path: KeyPath;
  readonly text: string;
  /** For a mistake that has no key. */
  readonly line?: number;
}

/** A TOML text, and where it came from. */
export interface ConfigSource {
  readonly path: string;
  readonly text: string;
}

/** A mistake as users see it. The message names the file and the line. */
export interface LocatedMistake {
  readonly line: number | null;
  readonly message: string;
}

/** A TOML table whose values have not been checked. */
export type TomlTable = Readonly<Record<string, unknown>>;

export function isTable(value: unknown): value is TomlTable {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** Finds each mistake's line, and puts them in the file's order. */
export function locate(source: ConfigSource, mistakes: readonly Mistake[]): LocatedMistake[] {
  const lines = mistakes.length > 0 ? keyLines(source.text) : [];
  return mistakes
    .map(({ path, text, line = lineOf(lines, path) }) => ({
      line: line ?? null,
      message: `${source.path}${line ? `, line ${line}` : ""}: ${text}`,
    }))
    .toSorted((a, b) => (a.line ?? Infinity) - (b.line ?? Infinity) || 0);
}

/** The error for a document with mistakes. */
export function configRefusal(source: ConfigSource, mistakes: readonly Mistake[]): StowlineError {
  const messages = locate(source, mistakes).map(({ message }) => message);
  const listed = messages.slice(0, MAX_LISTED);
  if (messages.length > MAX_LISTED) listed.push(`\`stowline config check\` lists all ${messages.length} mistakes.`);
  return new StowlineError("invalid_config", listed.join(" "));
}

/** A key as the manual writes it, such as `channels.ttl`. */
export function keyName(path: KeyPath): string {
  return printable(path.filter((part) => typeof part === "string").join("."));
}

/** The mistake of a key that is not known. */
export function unknownKey(path: KeyPath, nearestKnown: string): Mistake {
  return { path, text: `unknown key ${quote(keyName(path))}. The nearest known one is ${nearestKnown}.` };
}

/** Reads the value at `path`. If it does not fit, it adds one mistake for each key, and returns undefined. */
export function readChecked<S extends v.GenericSchema>(
  schema: S,
  value: unknown,
  path: KeyPath,
  mistakes: Mistake[],
): v.InferOutput<S> | undefined {
  const result = v.safeParse(schema, value, { abortPipeEarly: true });
  if (result.success) return result.output;
  for (const issue of result.issues) {
    const last = issue.path?.at(-1);
    const fullPath = [...path, ...issue.path?.map(({ key }) => key as string | number) ?? []];
    const text = `${keyName(fullPath)} ${last?.origin === "key" ? "is missing" : issue.message}.`;
    mistakes.push({ path: fullPath, text: withAmbiguity(text, last?.value) });
  }
  return undefined;
}
