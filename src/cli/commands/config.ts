import { resolve } from "node:path";
import { acceptedConfigOf } from "../../app/command_services.ts";
import { plural, printable } from "../../base/text/text.ts";
import { readConfigText } from "../../config/load.ts";
import { checkConfig, type ConfigVerdict } from "../../operations/config_check.ts";
import { exportTables, exportText } from "../../setup/export.ts";
import { configJsonSchema } from "../../setup/json_schema.ts";
import { readStoredSetup } from "../../setup/stored_setup.ts";
import { isRunning } from "../../store/examine.ts";
import type { Command, Group } from "../command.ts";
import { remark, say, sayJson, table } from "../output.ts";

const check: Command = {
  summary: "Find every mistake in a config, and show what it would change",
  args: ["[FILE]"],
  details: "It changes nothing. With both FILE and -c, it checks FILE as if it stood in the place of that config.",
  example: "stowline config check",
  async run(cli) {
    const file = cli.args[0] ? resolve(cli.args[0]) : cli.configPath;
    const path = cli.flag("config") ? cli.configPath : file;
    const verdict = await checkConfig({ path, text: readConfigText(file) }, cli.runtime);
    if (cli.json) sayJson(verdict);
    else printVerdict(file, verdict);
    return verdict.ok ? 0 : 1;
  },
};

const exportCommand: Command = {
  summary: "Print the node's whole set-up as a config, without secrets",
  details: "What commands have added is declared with adopt = true, so the result can replace the node's config.",
  example: "stowline config export > site.toml",
  async run(cli) {
    await using services = await cli.services();
    const { local } = services;
    const config = isRunning(local.store.paths) ? acceptedConfigOf(services) : services.config;
    const stored = local.store.db.snapshot((reader) => readStoredSetup(local, reader));
    const tables = exportTables(config, stored, local.self.get());
    cli.print(tables, exportText(tables).split("\n").map(printable).join("\n"));
  },
};

const schema: Command = {
  summary: "Print the config's JSON Schema, for an editor",
  example: "stowline config schema > stowline.schema.json",
  run(cli) {
    const schema = configJsonSchema();
    cli.print(schema, JSON.stringify(schema, null, 2));
  },
};

/** `stowline config`. */
export const command: Group = {
  summary: "Check a config, or print the node's set-up as one",
  commands: { check, export: exportCommand, schema },
};

function printVerdict(file: string, { ok, errors, warnings, changes, needs_restart }: ConfigVerdict): void {
  for (const { message } of warnings) remark(`Warning: ${message}`);
  for (const { message } of errors) remark(message);
  if (!ok) return remark(`stowline: ${file} has ${plural(errors.length, "mistake")}.`);
  const rows = [
    ...changes.map(({ action, kind, name, keys }) => [action, kind, name, keys.join(", ")]),
    ...needs_restart.map((key) => ["update", "key", key, "at the next start"]),
  ];
  const outcome = rows.length > 0
    ? "It would make these changes:"
    : "It changes no credential, channel or integration.";
  say(printable(`${file} is valid. ${outcome}`));
  if (rows.length > 0) say(table(rows));
}
