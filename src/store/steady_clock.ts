import type { Clock } from "../base/time/clock.ts";
import { type Reader, type RowOf, sql, type Transaction } from "./sql.ts";

const MARK_EVERY_MS = 5000;
// Uptime is read to the second.
const SLACK_MS = 1000;

const selectMark = sql("SELECT tick, wall_ms, uptime_ms FROM steady_clock", [], {
  tick: "int",
  wall_ms: "int",
  uptime_ms: "int",
});
const replaceMark = sql("REPLACE INTO steady_clock VALUES (1, ?, ?, ?)", ["int", "int", "int"]);

/** The store's own time, by which things expire and are pruned. */
export interface SteadyTime {
  now(): number;
  /** True if the calendar has moved apart from the last mark, which would mislead the next process. */
  readonly jumped: boolean;
  markIfDue(tx: Transaction): void;
  /** Records the time for other processes. */
  mark(tx: Transaction): void;
}

/**
 * The time of a store on one machine. It runs on across processes and restarts, never faster
 * than real time, whatever the calendar does. Time with the machine off does not count: from the inside that cannot be
 * told from a calendar that was set forward.
 */
export class SteadyClock implements SteadyTime {
  readonly #offsetMs: number;
  #mark: RowOf<typeof selectMark> | undefined;

  constructor(reader: Reader, private readonly clock: Clock) {
    this.#mark = reader.get(selectMark);
    const tick = this.#mark ? this.#mark.tick + elapsedSince(this.#mark, clock) : 0;
    this.#offsetMs = tick - clock.monotonicMs();
  }

  now(): number {
    return Math.floor(this.#offsetMs + this.clock.monotonicMs());
  }

  get jumped(): boolean {
    if (!this.#mark) return false;
    return Math.abs(this.clock.wallMs() - this.#mark.wall_ms - (this.now() - this.#mark.tick)) > 2 * SLACK_MS;
  }

  markIfDue(tx: Transaction): void {
    if (!this.#mark || this.now() - this.#mark.tick >= MARK_EVERY_MS) this.mark(tx);
  }

  mark(tx: Transaction): void {
    const mark = { tick: this.now(), wall_ms: this.clock.wallMs(), uptime_ms: this.clock.uptimeMs() };
    tx.run(replaceMark, mark.tick, mark.wall_ms, mark.uptime_ms);
    tx.afterCommit(() => this.#mark = mark);
  }
}

/** The calendar is precise, and uptime cannot overstate: believe the calendar as far as uptime bears it out. */
function elapsedSince(mark: RowOf<typeof selectMark>, clock: Clock): number {
  const uptimeMs = clock.uptimeMs();
  const provenMs = uptimeMs >= mark.uptime_ms ? uptimeMs - mark.uptime_ms : uptimeMs;
  return Math.max(0, Math.min(clock.wallMs() - mark.wall_ms, provenMs + SLACK_MS));
}
