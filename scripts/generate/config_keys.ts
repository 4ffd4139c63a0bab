// The reference of config keys, from the schema that checks stowline.toml.
import * as v from "valibot";
import { FILE } from "../../src/config/schema.ts";
import { SETUP } from "../../src/setup/schema.ts";
import { TaskError } from "../build/project.ts";
import { code, table } from "./markdown.ts";

/** A valibot schema, with the fields by which its kinds hold other schemas. */
interface Schema extends v.GenericSchema {
  readonly entries?: Readonly<Record<string, Schema>>;
  readonly wrapped?: Schema;
  readonly item?: Schema;
  readonly value?: Schema;
  readonly default?: unknown;
}

export function configReference(): string[] {
  return Object.entries<Schema>({ ...FILE.entries, ...SETUP.entries }).flatMap(([name, schema]) =>
    section(name, schema)
  );
}

function section(name: string, schema: Schema): string[] {
  const content = schema.wrapped ?? schema;
  const heading = `## ${code(content.item ? `[[${name}]]` : `[${name}]`)}`;
  const introduction = v.getDescription(schema);
  const keys = Object.entries((content.item ?? content.value ?? content).entries ?? {});
  if (keys.length === 0) return [heading, descriptionOf(name, schema)];
  const prefix = content.value ? `${name}.NAME` : name;
  const rows = keys.map(([key, value]) => {
    const path = `${prefix}.${key}`;
    return [code(path), defaultOf(value), descriptionOf(path, value)];
  });
  return [heading, ...introduction ? [introduction] : [], table(["Key", "Default", "Meaning"], rows)];
}

function defaultOf(schema: Schema): string {
  if (schema.type !== "optional") return "Required";
  return schema.default === undefined ? "" : code(JSON.stringify(v.getDefault(schema)));
}

function descriptionOf(path: string, schema: Schema): string {
  const description = v.getDescription(schema);
  if (description) return description;
  throw new TaskError(`The config key ${path} has no description. Wrap its schema in described("…", schema).`);
}
