// The config's JSON Schema, for editors, from the definitions that check it.
import { type JsonSchema, toJsonSchema } from "@valibot/to-json-schema";
import * as v from "valibot";
import { FILE } from "../config/schema.ts";
import { INTEGRATION_TYPES } from "../integrations/settings/catalog.ts";
import type { IntegrationType } from "../integrations/settings/integration_type.ts";
import { SETUP } from "./schema.ts";

/** It knows the keys and their types. Only `config check` knows whether a value makes sense. */
export function configJsonSchema(): JsonSchema {
  const schema = toJsonSchema(v.object({ ...FILE.entries, ...SETUP.entries }), {
    typeMode: "input",
    errorMode: "ignore",
    overrideSchema({ valibotSchema, jsonSchema }) {
      const description = v.getDescription(valibotSchema);
      return { ...jsonSchema, description, ...valibotSchema.type === "object" && { additionalProperties: false } };
    },
  });
  const integration = (schema.properties!.integrations as JsonSchema).items as JsonSchema;
  (integration.properties!.type as JsonSchema).enum = Object.keys(INTEGRATION_TYPES);
  integration.allOf = Object.entries(INTEGRATION_TYPES).map(([name, type]) => ({
    if: { properties: { type: { const: name } } },
    then: { properties: { settings: settingsSchema(type) } },
  }));
  return { title: "stowline.toml", ...schema, required: [] };
}

function settingsSchema({ settings }: IntegrationType): JsonSchema {
  const anyOf: JsonSchema[] = [{ type: "string" }, { type: "number" }, { type: "boolean" }, { type: "array" }];
  const properties = Object.entries(settings).map(([key, { help, kind, fallback }]) => [
    key,
    { description: `${help}. It is ${kind.expects}.`, default: fallback, anyOf },
  ]);
  return {
    type: "object",
    properties: Object.fromEntries(properties),
    required: Object.keys(settings).filter((key) => settings[key]!.required),
    additionalProperties: false,
  };
}
