// Schemas for the fields of a request. Each has an error that names the field and never quotes its value.
import * as v from "valibot";
import { invalid } from "../server/responses.ts";
import type { JsonObject } from "./json.ts";
import type { FieldsSchema } from "./route.ts";

export function textField(name: string): v.GenericSchema<string> {
  return v.string(`${name} must be a string.`);
}

export function flagField(name: string): v.GenericSchema<boolean> {
  return v.boolean(`${name} must be true or false.`);
}

export function integerField(name: string, minimum: number, maximum: number): v.GenericSchema<number> {
  const message = `${name} must be a whole number from ${minimum} to ${maximum}.`;
  return v.pipe(v.number(message), v.integer(message), v.minValue(minimum, message), v.maxValue(maximum, message));
}

/** A parameter that is `true`, `false`, `1` or `0`. */
export function flagParameter(name: string): v.GenericSchema<string, boolean> {
  return v.pipe(
    v.string(),
    v.regex(/^(true|false|1|0)$/, `${name} must be true or false.`),
    v.transform((text) => text === "true" || text === "1"),
    v.boolean(),
  );
}

/** A parameter that is a whole number, zero or more. */
export function countParameter(message: string): v.GenericSchema<string, number> {
  return v.pipe(
    v.string(),
    v.regex(/^\d{1,15}$/, message),
    v.transform(Number),
    v.number(),
    v.integer(),
    v.minValue(0),
  );
}

/** The fields as the schema gives them, with its defaults. Throws the error of the first field that is wrong. */
export function checkFields<Schema extends FieldsSchema>(schema: Schema, fields: JsonObject): v.InferOutput<Schema> {
  // With every key there, a required field that is missing gets its own error, and not the object's.
  const absent = Object.fromEntries(Object.keys(schema.entries).map((key) => [key, undefined]));
  const result = v.safeParse(schema, { ...absent, ...fields }, { abortEarly: true });
  if (result.success) return result.output;
  throw invalid(result.issues[0].message);
}
