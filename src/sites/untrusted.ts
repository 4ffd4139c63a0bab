// Schemas for what another node says. What is too long is cut, so that the rest still shows.
import * as v from "valibot";
import { printable } from "../base/text/text.ts";

/** The text, cut to at most `maxLength` characters. */
export function clip(text: string, maxLength: number): string {
  return (text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text).toWellFormed();
}

/** Text of a bounded length. It still has to be escaped where it is shown. */
export function boundedText(maxLength: number): v.GenericSchema<string> {
  return v.pipe(v.string(), v.transform((text) => clip(text, maxLength)));
}

/** The first items of a list. */
export function boundedList<Item extends v.GenericSchema>(
  item: Item,
  maxItems: number,
): v.GenericSchema<unknown, readonly v.InferOutput<Item>[]> {
  return v.pipe(v.array(v.unknown()), v.transform((items) => items.slice(0, maxItems)), v.array(item));
}

/** The first entries of an object. */
export function boundedRecord<Value>(
  value: v.GenericSchema<unknown, Value>,
  maxEntries: number,
): v.GenericSchema<unknown, Record<string, Value>> {
  const entriesOf = (record: object): unknown => Object.entries(record);
  const isObject = (input: unknown): boolean => typeof input === "object" && input !== null;
  return v.pipe(
    v.custom<object>(isObject),
    v.transform(entriesOf),
    boundedList(v.tuple([BOUNDED_NAME, value]), maxEntries),
    v.transform((entries) => Object.fromEntries(entries)),
  );
}

function boundedLine(maxLength: number): v.GenericSchema<string> {
  const oneLine = (text: string): string => printable(text.slice(0, 2 * maxLength).replace(/\s*[\r\n]\s*/g, " "));
  return v.pipe(v.string(), v.transform(oneLine), boundedText(maxLength));
}

/** A name, such as a channel's, or a word for programs. */
export const BOUNDED_NAME: v.GenericSchema<string> = boundedLine(200);
/** A few sentences, on one line and without control characters. */
export const BOUNDED_SENTENCES: v.GenericSchema<string> = boundedLine(1000);
/** A whole number that adds up exactly. */
export const BOUNDED_COUNT: v.GenericSchema<number> = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
/** A moment in milliseconds since 1970, up to the year 9999. */
export const BOUNDED_TIME: v.GenericSchema<number> = v.pipe(v.number(), v.minValue(0), v.maxValue(253_402_300_799_999));
