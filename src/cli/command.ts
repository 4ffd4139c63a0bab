import type { Invocation } from "./invocation.ts";

export interface Option {
  readonly help: string;
  /** The placeholder for its value. Absent for a switch. */
  readonly value?: string;
  readonly short?: string;
}

export interface Command {
  /** One line. */
  readonly summary: string;
  /** Positional arguments: `NAME` is required, `[NAME]` is not, and `[NAME...]` takes any number. */
  readonly args?: readonly string[];
  readonly options?: Readonly<Record<string, Option>>;
  readonly details?: string;
  readonly example: string;
  /** Returns the exit code if it is not 0. */
  run(cli: Invocation): Promise<number | void> | number | void;
}

export interface Group {
  readonly summary: string;
  readonly commands: Readonly<Record<string, Command>>;
}

export type CommandSet = Readonly<Record<string, () => Promise<{ command: Command | Group }>>>;

export const GLOBAL_OPTIONS: Readonly<Record<string, Option>> = {
  config: { short: "c", value: "FILE", help: "The config; else STOWLINE_CONFIG, else ./stowline.toml" },
  json: { help: "Print the result as JSON" },
  help: { short: "h", help: "Show this help" },
};
