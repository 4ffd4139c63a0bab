import { type Command, GLOBAL_OPTIONS, type Group } from "./command.ts";
import { table } from "./output.ts";

/** The `--help` text of one command. `name` is the words that lead to it. */
export function commandHelp(name: string, { summary, args = [], options, details, example }: Command): string {
  const rows = Object.entries({ ...options, ...GLOBAL_OPTIONS }).map(([long, { short, value, help }]) => [
    `  ${short ? `-${short}, ` : ""}--${long}${value ? ` ${value}` : ""}`,
    help,
  ]);
  const usage = `Usage: ${[name, "[options]", ...args].join(" ")}`;
  return [summary, usage, details, `Options:\n${table(rows)}`, `Example:\n  ${example}`].filter(Boolean).join("\n\n");
}

/** The `--help` text that lists a group's commands. */
export function groupHelp(name: string, summary: string, commands: Record<string, Command | Group>): string {
  const rows = Object.entries(commands).map(([word, command]) => [`  ${word}`, command.summary]);
  return [
    summary,
    `Usage: ${name} COMMAND [options]`,
    `Commands:\n${table(rows)}`,
    `Each has --help and --json.`,
    `Example:\n  ${exampleOf(Object.values(commands)[0]!)}`,
  ].join("\n\n");
}

function exampleOf(command: Command | Group): string {
  return "run" in command ? command.example : exampleOf(Object.values(command.commands)[0]!);
}
