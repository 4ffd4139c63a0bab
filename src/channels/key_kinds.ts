// The kinds of value that a channel's keys take.
import * as v from "valibot";
import { composed, isName } from "../base/text/names.ts";
import { exactDuration, exactSize, formatDuration, formatSize, parseDuration, parseSize } from "../base/text/units.ts";
import { flag } from "../config/values.ts";
import type { SqlType } from "../store/sql.ts";

/** What a column of the `channels` table holds. */
export type ColumnValue = number | string | null;

/** One kind of value, in each of the forms that it takes. */
export interface KeyKind<T> {
  /** Reads it from a config, or from the text after a flag. Each message completes the sentence "KEY …". */
  readonly typed: v.GenericSchema<unknown, T>;
  /** What stands for it in a flag's help. A switch has none. */
  readonly placeholder?: string;
  readonly column: SqlType;
  toColumn(value: T): ColumnValue;
  fromColumn(stored: ColumnValue): T;
  /** As a config has it, so that `typed` reads the same value back. */
  toConfig(value: T): unknown;
  /** As a listing shows it. */
  show(value: T): string | null;
}

/** On or off. Its flags are `--KEY` and `--no-KEY`. */
export const SWITCH: KeyKind<boolean> = {
  typed: flag,
  column: "int",
  toColumn: Number,
  fromColumn: Boolean,
  toConfig: (value) => value,
  show: (value) => value ? "yes" : "no",
};

/** Milliseconds above zero, or none. */
export const DURATION_OR_NONE: KeyKind<number | null> = {
  ...amount('must be a duration such as "90s", "12h" or "7d", or "none"', (value) => parseDuration(value) || undefined),
  placeholder: "DURATION",
  toConfig: (value) => value === null ? "none" : exactDuration(value),
  show: (value) => value === null ? null : formatDuration(value),
};

/** Bytes, or none, which may also be written 0. */
export const SIZE_OR_NONE: KeyKind<number | null> = {
  ...amount('must be a size such as "500MB", or "none"', parseSize),
  placeholder: "SIZE",
  toConfig: (value) => value === null ? "none" : exactSize(value),
  show: (value) => value === null ? null : formatSize(value),
};

const MAX_NAMES = 32;
const NOT_NAMES = 'must be a list of names, such as ["ehr", "archive"] or ehr,archive, or "none"';

/** A list of different names. As text it has commas between them, and the empty list is "none". */
export const NAMES: KeyKind<readonly string[]> = {
  typed: v.pipe(
    v.union([v.string(), v.array(v.string())], NOT_NAMES),
    v.transform((value) => typeof value !== "string" ? value : value === "none" ? [] : value.split(",")),
    v.transform((names) => names.map((name) => composed(name.trim()))),
    v.check((names) => names.every((name) => isName(name) && name !== "none"), NOT_NAMES),
    v.check((names) => new Set(names).size === names.length, "must have each name once"),
    v.check((names) => names.length <= MAX_NAMES, `must have at most ${MAX_NAMES} names`),
  ),
  placeholder: "A,B",
  column: "text?",
  toColumn: (names) => names.join() || null,
  fromColumn: (stored) => stored === null ? [] : String(stored).split(","),
  toConfig: (names) => names,
  show: (names) => names.join() || null,
};

function amount(
  message: string,
  parse: (value: string | number) => number | undefined,
): Omit<KeyKind<number | null>, "toConfig" | "show"> {
  return {
    typed: v.pipe(
      v.union([v.string(), v.number()], message),
      v.transform((value) => value === "none" ? 0 : parse(value)),
      v.check((value) => value !== undefined, message),
      v.transform((value) => value || null),
    ),
    column: "int?",
    toColumn: (value) => value,
    fromColumn: (stored) => stored as number | null,
  };
}
