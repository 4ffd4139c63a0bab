import { openCommandServices } from "../app/command_services.ts";
import { processEnvironment, type Runtime, systemRuntime } from "../app/runtime.ts";
import type { Services } from "../app/services.ts";
import { collect } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { decodeText, quote } from "../base/text/text.ts";
import { parseDuration, withAmbiguity } from "../base/text/units.ts";
import { findConfig, loadConfig } from "../config/load.ts";
import type { Config } from "../config/schema.ts";
import { say, sayJson } from "./output.ts";

/** The options as they were typed, by long name, with a value for each time. */
export type OptionValues = Readonly<Record<string, readonly (string | boolean)[] | undefined>>;

/** The error for a command that was typed wrongly. It ends the program with exit code 2. */
export function usageError(message: string): StowlineError {
  return new StowlineError("usage", message);
}

/** One command as it was typed, and its ways to the config, the store and the terminal. */
export class Invocation {
  /** Who the audit log says did it. */
  readonly actor: string = `cli:${
    processEnvironment("SUDO_USER") || processEnvironment("USER") || `uid-${Deno.uid()}`
  }`;
  /** A command's own log has only what needs attention. */
  readonly runtime: Runtime;

  constructor(readonly args: readonly string[], private readonly values: OptionValues) {
    this.runtime = systemRuntime({ level: "warn", format: this.json ? "json" : "text" });
  }

  get json(): boolean {
    return this.flag("json");
  }

  /** The same command line, for a command that takes the arguments after the first. */
  afterFirstArgument(): Invocation {
    return new Invocation(this.args.slice(1), this.values);
  }

  /** Whether the option was given. */
  flag(name: string): boolean {
    return this.values[name] !== undefined;
  }

  /** The option's value for each time that it was given. */
  all(name: string): string[] {
    return (this.values[name] ?? []).map(String);
  }

  /** The value of an option that may be given once. */
  text(name: string): string | undefined {
    const [value, second] = this.all(name);
    if (second !== undefined) throw usageError(`--${name} was given twice.`);
    return value;
  }

  /** The value of an option that must be given once. */
  required(name: string): string {
    const value = this.text(name);
    if (!value) throw usageError(`--${name} is required.`);
    return value;
  }

  /** The option's items, from repeats and commas alike. Undefined if it was not given, and empty for `--name ""`. */
  list(name: string): string[] | undefined {
    return this.flag(name)
      ? this.all(name).flatMap((value) => value.split(",")).map((item) => item.trim()).filter(Boolean)
      : undefined;
  }

  integer(name: string, minimum = 0): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (/^\d{1,15}$/.test(text) && Number(text) >= minimum) return Number(text);
    throw usageError(`--${name} takes a whole number of at least ${minimum}, not ${quote(text)}.`);
  }

  /** The option as a duration in milliseconds, above zero. */
  duration(name: string): number | undefined {
    const text = this.text(name);
    const durationMs = text === undefined ? undefined : parseDuration(text);
    if (text === undefined || durationMs) return durationMs;
    throw usageError(withAmbiguity(`--${name} takes a duration such as 90s, 12h or 7d, not ${quote(text)}.`, text));
  }

  /** The value itself, or for `-` what is on stdin, which keeps it out of the process list and the shell's history. */
  async secret(value: string): Promise<string> {
    return value === "-" ? decodeText(await collect(Deno.stdin.readable), "stdin", "invalid_request").trim() : value;
  }

  /** The config file that the command line or the environment names. */
  get configPath(): string {
    return findConfig(this.text("config"), processEnvironment);
  }

  /** Reads that config. */
  config(): Config {
    return loadConfig(this.configPath, processEnvironment);
  }

  /** Opens the node's services, beside a running node or without one. The caller disposes of them. */
  services(): Promise<Services> {
    return openCommandServices(this.configPath, this.runtime);
  }

  /** Prints the result as JSON or for a person. In `forPeople`, users' text must already be printable. */
  print(result: unknown, forPeople: string): void {
    if (this.json) sayJson(result);
    else say(forPeople);
  }
}
