import * as v from "valibot";

type Described<S extends v.GenericSchema> = v.SchemaWithPipe<
  readonly [S, v.DescriptionAction<v.InferOutput<S>, string>]
>;

/**
 * A config key with the sentence that explains it to users. `npm run generate` copies the sentence to the manual. It
 * is valibot's own `description`, so a JSON Schema made from the key has it too.
 */
export function described<S extends v.GenericSchema>(description: string, schema: S): Described<S> {
  return v.pipe(schema, v.description(description));
}
