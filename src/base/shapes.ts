// Short ways to describe JSON with valibot. One such schema gives the type, the check and the API's description.
import * as v from "valibot";

/** The type of what a schema describes. */
export type Shape<Schema extends v.GenericSchema> = Readonly<v.InferOutput<Schema>>;

type Described<Schema extends v.GenericSchema> = v.GenericSchema<v.InferInput<Schema>, v.InferOutput<Schema>>;

export const TEXT: v.GenericSchema<string> = v.string();
export const FLAG: v.GenericSchema<boolean> = v.boolean();
/** A whole number, zero or more. */
export const COUNT: v.GenericSchema<number> = v.pipe(v.number(), v.integer(), v.minValue(0));
/** A moment, in ISO 8601. */
export const TIME: v.GenericSchema<string> = v.pipe(v.string(), v.isoTimestamp());
/** Bytes, as a base64 string. */
export const BASE64: v.GenericSchema<string> = v.pipe(v.string(), v.metadata({ contentEncoding: "base64" }));

/** The schema with a sentence for the reader of the API's description. Put `v.optional` around it, not inside. */
export function about<Schema extends v.GenericSchema>(description: string, schema: Schema): Described<Schema> {
  return v.pipe(schema, v.description(description));
}

/** The schema under a name, which generated clients take for its type. */
export function named<Schema extends v.GenericSchema>(name: string, schema: Schema): Described<Schema> {
  return v.pipe(schema, v.title(name));
}

/** An array whose type is read-only. */
export function listOf<Item extends v.GenericSchema>(item: Item): v.GenericSchema<readonly v.InferOutput<Item>[]> {
  return v.array(item);
}
