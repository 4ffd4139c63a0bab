import * as v from "valibot";
import type { Environment } from "../crypto/master_key.ts";
import { keyLines } from "./key_lines.ts";
import { completeConfig } from "./load.ts";
import type { ConfigSource } from "./mistakes.ts";
import { readConfig, readToml } from "./parse.ts";
import { type Config, type ConfigFile, SECTIONS } from "./schema.ts";

/** A config with the sections of a broken file that can be read, and defaults for the others. */
export function salvageSections(source: ConfigSource, environment: Environment): Config {
  const { sections, tables = {} } = readConfig(source.text);
  const readable = Object.entries(sections).filter(([, section]) => section !== undefined);
  const file = { ...readConfig("").sections, ...Object.fromEntries(readable) } as ConfigFile;
  const storage = sections.storage ?? v.parse(SECTIONS.storage, storageLines(source.text));
  return completeConfig({ ...file, storage }, { ...source, tables }, environment);
}

/** The keys of `[storage]` whose own lines are sound. */
function storageLines(text: string): Record<string, unknown> {
  const storage: Record<string, unknown> = {};
  for (const { path: [section, key], value } of keyLines(text)) {
    if (section !== "storage" || key === undefined) continue;
    const line = readToml(`${JSON.stringify(key)} = ${value}`, []);
    if (line && v.is(SECTIONS.storage, line)) Object.assign(storage, line);
  }
  return storage;
}
