import type { Invocation } from "./invocation.ts";

/** One `--option` of a command, as its help shows it. */
export interface Option {
  readonly help: string;
  /** The placeholder for its value. Absent for a switch. */
  readonly value?: string;
  readonly short?: string;
}

/** One command: its help, and what it does. */
export interface Command {
  /** What it does, in one line. */
  readonly summary: string;
  /** Positional arguments: `NAME` is required, `[NAME]` is not, and `[NAME...]` takes any number. */
  readonly args?: readonly string[];
  readonly options?: Readonly<Record<string, Option>>;
  readonly details?: string;
  readonly example: string;
  /** Does the work. Returns the exit code if it is not 0. */
  run(cli: Invocation): Promise<number | void> | number | void;
}

/** A word, such as `peer`, that has commands under it. */
export interface Group {
  readonly summary: string;
  readonly commands: Readonly<Record<string, Command | Group>>;
}

/** The top-level words, each with a function that loads it. */
export type CommandSet = Readonly<Record<string, () => Promise<{ command: Command | Group }>>>;

/** The options that every command takes. */
export const GLOBAL_OPTIONS: Readonly<Record<string, Option>> = {
  config: { short: "c", value: "FILE", help: "The config; else STOWLINE_CONFIG, else ./stowline.toml" },
  json: { help: "Print the result as JSON" },
  help: { short: "h", help: "Show this help" },
};
