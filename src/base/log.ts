import { writeAll } from "./files/io.ts";
import { printable } from "./text/text.ts";

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Ids, names and counts. Never a message's content, a reason that a peer gave for one, or a secret. */
export type LogFields = Record<string, string | number | boolean | undefined>;
export type Log = Record<LogLevel, (message: string, fields?: LogFields) => void>;

export interface LogOptions {
  readonly level: LogLevel;
  /** `auto` is text on a terminal and JSON Lines anywhere else. */
  readonly format: "auto" | "json" | "text";
}

export function createLog(options: LogOptions, write: (line: string) => void = writeToStderr): Log {
  const asText = options.format === "text" || (options.format === "auto" && Deno.stderr.isTerminal());
  const at = (level: LogLevel) => (message: string, fields: LogFields = {}): void => {
    if (LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(options.level)) return;
    const time = new Date().toISOString();
    write(
      printable(asText ? textLine(time, level, message, fields) : JSON.stringify({ time, level, message, ...fields })),
    );
  };
  return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}

function textLine(time: string, level: LogLevel, message: string, fields: LogFields): string {
  const pairs = Object.entries(fields).filter(([, value]) => value !== undefined);
  return [time, level.toUpperCase().padEnd(5), message, ...pairs.map(([k, v]) => `${k}=${JSON.stringify(v)}`)].join(
    " ",
  );
}

function writeToStderr(line: string): void {
  try {
    writeAll(Deno.stderr, new TextEncoder().encode(`${line}\n`));
  } catch {
    // A full disk or a closed pipe behind stderr must not stop the messages.
  }
}
