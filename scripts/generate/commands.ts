// The reference of commands, from the same declarations as `--help`.
import { type Command, GLOBAL_OPTIONS, type Group, type Option } from "../../src/cli/command.ts";
import { COMMANDS } from "../../src/cli/commands.ts";
import { code, prose, table } from "./markdown.ts";

export async function commandReference(): Promise<string[]> {
  const commands = await Promise.all(
    Object.entries(COMMANDS).map(async ([name, load]) => ({ name, command: (await load()).command })),
  );
  const index = commands.map(({ name, command }) => [`[${code(name)}](#${name})`, prose(command.summary)]);
  return [
    "## Options of every command",
    optionTable(GLOBAL_OPTIONS),
    "## All commands",
    table(["Command", "Purpose"], index),
    ...commands.flatMap(({ name, command }) => section([name], command)),
  ];
}

function section(words: readonly string[], command: Command | Group): string[] {
  const opening = [`${"#".repeat(words.length + 1)} ${words.join(" ")}`, `${prose(command.summary)}.`];
  if (!("run" in command)) {
    const children = Object.entries(command.commands);
    return [...opening, ...children.flatMap(([word, child]) => section([...words, word], child))];
  }
  const { args = [], options = {}, details, example } = command;
  const blocks = [...opening, `Usage: ${code(["stowline", ...words, "[options]", ...args].join(" "))}`];
  if (details) blocks.push(prose(details));
  if (Object.keys(options).length > 0) blocks.push(optionTable(options));
  return [...blocks, `\`\`\`sh\n${example}\n\`\`\``];
}

function optionTable(options: Readonly<Record<string, Option>>): string {
  const rows = Object.entries(options).map(([name, { short, value, help }]) => {
    const long = code(value ? `--${name} ${value}` : `--${name}`);
    return [short ? `${code(`-${short}`)}, ${long}` : long, prose(help)];
  });
  return table(["Option", "Meaning"], rows);
}
