import { parseArgs, type ParseArgsOptionsConfig } from "node:util";
import { errnoOf, hasCode, messageOf, StowlineError } from "../base/errors.ts";
import { nearest, quote } from "../base/text/text.ts";
import { VERSION } from "../base/version.ts";
import { type Command, GLOBAL_OPTIONS, type Group, type Option } from "./command.ts";
import { COMMANDS } from "./commands.ts";
import { commandHelp, groupHelp } from "./help.ts";
import { Invocation, usageError } from "./invocation.ts";
import { remark, say } from "./output.ts";
import { followUpgrade } from "./upgraded_node.ts";

const SUMMARY = "Stowline keeps messages encrypted on disk, and forwards them between a site and its hub.";

/** Runs the command that the arguments name. Returns the exit code: 0 on success, 1 on failure, 2 on wrong usage. */
export async function runCli(argv: readonly string[]): Promise<number> {
  const rest = argv[0] === "help" ? [...argv.slice(1), "--help"] : [...argv];
  const given = (...names: string[]): boolean =>
    argv.slice(0, [...argv, "--"].indexOf("--")).some((arg) => names.includes(arg));
  const wantsHelp = argv[0] === "help" || given("--help", "-h");
  const words = ["stowline"];
  try {
    await followUpgrade(argv);
    if (["--version", "-V", "version"].includes(argv[0]!)) {
      say(given("--json") ? JSON.stringify({ version: VERSION }) : `stowline ${VERSION}`);
      return 0;
    }
    const load = takeWord(rest, COMMANDS, words);
    if (!load) return showGroup(words, SUMMARY, await loadAll(), wantsHelp);
    let { command } = await load();
    while (!("run" in command)) {
      const chosen: Command | Group | undefined = takeWord(rest, command.commands, words);
      if (!chosen) return showGroup(words, command.summary, command.commands, wantsHelp);
      command = chosen;
    }
    if (!wantsHelp) return await command.run(parse(rest, command)) ?? 0;
    say(commandHelp(words.join(" "), command));
    return 0;
  } catch (error) {
    return report(error, words.join(" "), given("--json"));
  }
}

/** Loads every command, for the top-level help. */
export async function loadAll(): Promise<Record<string, Command | Group>> {
  return Object.fromEntries(
    await Promise.all(Object.entries(COMMANDS).map(async ([name, load]) => [name, (await load()).command])),
  );
}

/** Moves the first word that is not a global option from `rest` to `words`, and returns what it names. */
function takeWord<T>(rest: string[], choices: Readonly<Record<string, T>>, words: string[]): T | undefined {
  const index = rest.findIndex((arg, at) => !arg.startsWith("-") && !["-c", "--config"].includes(rest[at - 1]!));
  if (index < 0) return undefined;
  const [word] = rest.splice(index, 1) as [string];
  if (!Object.hasOwn(choices, word)) {
    throw usageError(`Unknown command ${quote(word)}. Did you mean ${nearest(word, Object.keys(choices))}?`);
  }
  words.push(word);
  return choices[word];
}

function showGroup(
  words: string[],
  summary: string,
  commands: Record<string, Command | Group>,
  asked: boolean,
): number {
  const print = asked ? say : remark;
  print(groupHelp(words.join(" "), summary, commands));
  return asked ? 0 : 2;
}

function parse(rest: string[], { options: own, args = [] }: Command): Invocation {
  const known: Record<string, Option> = { ...own, ...GLOBAL_OPTIONS };
  const options: ParseArgsOptionsConfig = {};
  for (const [name, { value, short }] of Object.entries(known)) {
    options[name] = { type: value ? "string" : "boolean", multiple: true, ...short && { short } };
  }
  // Not strict, so that the errors can be the project's own, and a token may start with a dash.
  const { values, positionals, tokens } = parseArgs({ args: rest, options, strict: false, tokens: true });
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    const option = Object.hasOwn(known, token.name) ? known[token.name] : undefined;
    if (!option) {
      throw usageError(
        `Unknown option ${quote(token.rawName)}. Did you mean --${nearest(token.name, Object.keys(known))}?`,
      );
    }
    const swallowed = !token.inlineValue && token.value?.startsWith("--");
    if (option.value && (token.value === undefined || swallowed)) {
      throw usageError(`${token.rawName} needs ${option.value}.`);
    }
    if (!option.value && token.value !== undefined) throw usageError(`${token.rawName} takes no value.`);
  }
  const missing = args[positionals.length];
  if (missing && !missing.startsWith("[")) throw usageError(`${missing} is missing.`);
  if (positionals.length > args.length && !args.at(-1)?.includes("...")) {
    throw usageError("There are too many arguments.");
  }
  return new Invocation(positionals, values as Record<string, (string | boolean)[]>);
}

function report(error: unknown, name: string, asJson: boolean): number {
  // Whoever was reading has seen enough, as `head` does.
  if (errnoOf(error) === "EPIPE") return 1;
  const isUsage = hasCode(error, "usage");
  const detail = messageOf(error) + (isUsage ? ` See \`${name} --help\`.` : "");
  const code = error instanceof StowlineError ? error.code : "internal";
  remark(asJson ? JSON.stringify({ code, detail }) : `stowline: ${detail}`);
  // Anything else is a fault of the program, and its report needs the place.
  if (code === "internal" && !errnoOf(error) && !asJson && error instanceof Error) remark(error.stack ?? "");
  return isUsage ? 2 : 1;
}
