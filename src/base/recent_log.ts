import { type Log, LOG_LEVELS, type LogFields, type LogLevel } from "./log.ts";

/** How many entries a node remembers. */
export const RECENT_ENTRIES = 500;
const MAX_FIELD_LENGTH = 500;

/** One entry of a log. */
export interface LogEntry {
  readonly time: string;
  readonly level: LogLevel;
  readonly message: string;
  readonly fields: LogFields;
}

/** A log that also keeps its last entries in memory, for a hub that may read them. */
export class RecentLog implements Log {
  /** The oldest first. */
  readonly entries: LogEntry[] = [];
  readonly debug: Log["debug"] = this.#writerAt("debug");
  readonly info: Log["info"] = this.#writerAt("info");
  readonly warn: Log["warn"] = this.#writerAt("warn");
  readonly error: Log["error"] = this.#writerAt("error");

  constructor(private readonly log: Log, private readonly leastLevel: LogLevel) {}

  #writerAt(level: LogLevel): Log[LogLevel] {
    return (message, fields) => {
      this.log[level](message, fields);
      if (LOG_LEVELS.indexOf(level) >= LOG_LEVELS.indexOf(this.leastLevel)) this.#remember(level, message, fields);
    };
  }

  #remember(level: LogLevel, message: string, given: LogFields = {}): void {
    const fields = Object.fromEntries(
      Object.entries(given).map(([name, it]) => [name, typeof it === "string" ? it.slice(0, MAX_FIELD_LENGTH) : it]),
    );
    if (this.entries.push({ time: new Date().toISOString(), level, message, fields }) > RECENT_ENTRIES) {
      this.entries.shift();
    }
  }
}
