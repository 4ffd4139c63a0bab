import { writeAll } from "./files/io.ts";
import { printable } from "./text/text.ts";

/** The levels, from the least to the most severe. */
export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/**
 * The values beside a log message: ids, names and counts. Never a message's content, a reason that a peer gave for one,
 * or a secret.
 */
export type LogFields = Record<string, string | number | boolean | undefined>;
/** A node's log, with one method for each level. */
export type Log = Record<LogLevel, (message: string, fields?: LogFields) => void>;

/** The config's `[log]` section. */
export interface LogOptions {
  readonly level: LogLevel;
  /** `auto` is text on a terminal and JSON Lines anywhere else. */
  readonly format: "auto" | "json" | "text";
}

/** A log that hands each entry to `write` as one line, with control characters escaped. */
export function createLog(options: LogOptions, write: (line: string) => void = writeToStderr): Log {
  const asText = options.format === "text" || (options.format === "auto" && Deno.stderr.isTerminal());
  const writerAt = (level: LogLevel) => (message: string, fields: LogFields = {}): void => {
    if (LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(options.level)) return;
    const time = new Date().toISOString();
    const line = asText ? textLine(time, level, message, fields) : JSON.stringify({ time, level, message, ...fields });
    write(printable(line));
  };
  return { debug: writerAt("debug"), info: writerAt("info"), warn: writerAt("warn"), error: writerAt("error") };
}

/** An entry as a line for people. It still has to be made printable. */
export function textLine(time: string, level: LogLevel, message: string, fields: LogFields): string {
  const pairs = Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}=${JSON.stringify(value)}`);
  return [time, level.toUpperCase().padEnd(5), message, ...pairs].join(" ");
}

function writeToStderr(line: string): void {
  try {
    writeAll(Deno.stderr, new TextEncoder().encode(`${line}\n`));
  } catch {
    // A full disk or a closed pipe behind stderr must not stop the messages.
  }
}
