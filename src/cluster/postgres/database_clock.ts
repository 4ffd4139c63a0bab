import type { Clock } from "../../base/time/clock.ts";
import type { Reader } from "../../store/sql.ts";
import type { SteadyTime } from "../../store/steady_clock.ts";
import { postgresSql } from "./dialect.ts";

const selectTick = postgresSql("SELECT steady_tick() AS tick", [], { tick: "int" });

/** The database's clock, on which all hubs agree. Each transaction reads it, and this machine's runs on in between. */
export class DatabaseClock implements SteadyTime {
  readonly jumped = false;
  #offsetMs = -Infinity;

  constructor(reader: Reader, readonly clock: Clock) {
    const askedMs = clock.monotonicMs();
    this.set(reader.get(selectTick)!.tick, askedMs);
  }

  now(): number {
    return Math.floor(this.#offsetMs + this.clock.monotonicMs());
  }

  /** Takes a reading that the server made at some time since `askedMs`, and moves no further than that proves. */
  set(tick: number, askedMs: number): void {
    this.#offsetMs = Math.max(tick - this.clock.monotonicMs(), Math.min(tick + 1 - askedMs, this.#offsetMs));
  }

  // The database keeps the time, so there is nothing to record.
  markIfDue(): void {}

  mark(): void {}
}
