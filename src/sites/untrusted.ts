// Schemas for what another node says. What is too long is cut, so that the rest still shows.
import * as v from "valibot";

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

/** A name, such as a channel's, or a word for programs. */
export const BOUNDED_NAME: v.GenericSchema<string> = boundedText(200);
/** A few sentences. */
export const BOUNDED_SENTENCES: v.GenericSchema<string> = boundedText(1000);
/** A whole number that adds up exactly. */
export const BOUNDED_COUNT: v.GenericSchema<number> = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
/** A moment in milliseconds since 1970, up to the year 9999. */
export const BOUNDED_TIME: v.GenericSchema<number> = v.pipe(BOUNDED_COUNT, v.maxValue(253_402_300_799_999));
