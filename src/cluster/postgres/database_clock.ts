import type { Clock } from "../../base/time/clock.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import type { SteadyTime } from "../../store/steady_clock.ts";
import { postgresSql } from "./dialect.ts";

const MARK_EVERY_MS = 5000;
/** A smaller step of the server's calendar is followed. */
const JUMP_MS = 2000;

const selectTick = postgresSql("SELECT steady_tick() AS tick", [], { tick: "int" });
const selectMark = postgresSql("SELECT tick FROM steady_clock WHERE id = 1", [], { tick: "int" });
const moveMark = postgresSql(
  "UPDATE steady_clock SET wall_ms = wall_ms + ?1 - tick, tick = ?1 WHERE id = 1 AND ?1 BETWEEN tick AND steady_tick()",
  ["int"],
);
const setTime = postgresSql(
  "UPDATE steady_clock SET wall_ms = date_part('epoch', clock_timestamp()) * 1000, tick = ? WHERE id = 1",
  ["int"],
);

/**
 * The database's clock, on which all hubs agree. Each transaction reads it, and this machine's runs on in between.
 * The server has only its calendar, so a process that sees that jump keeps its own time, and sets the database's to it.
 */
export class DatabaseClock implements SteadyTime {
  jumped = false;
  #offsetMs = -Infinity;
  #markedTick: number;

  constructor(private readonly reader: Reader, readonly clock: Clock) {
    this.read();
    this.#markedTick = this.now();
  }

  now(): number {
    return Math.floor(this.#offsetMs + this.clock.monotonicMs());
  }

  /** Asks the server for the time. */
  read(): void {
    const askedMs = this.clock.monotonicMs();
    this.set(this.reader.get(selectTick)!.tick, askedMs);
  }

  /** Takes a reading that the server made at some time since `askedMs`, and moves no further than that proves. */
  set(tick: number, askedMs: number): void {
    const nowMs = this.clock.monotonicMs();
    const offsetMs = Math.max(tick - nowMs, Math.min(tick + 1 - askedMs, this.#offsetMs));
    if (Math.abs(offsetMs - this.#offsetMs) > JUMP_MS) {
      // A later mark shows that it was this machine's clock which stood still, or that this process is new.
      const markOffsetMs = this.reader.get(selectMark)!.tick - nowMs;
      if (markOffsetMs > this.#offsetMs + JUMP_MS) this.#offsetMs = Math.max(offsetMs, markOffsetMs);
    }
    this.jumped = Math.abs(offsetMs - this.#offsetMs) > JUMP_MS;
    if (!this.jumped) this.#offsetMs = offsetMs;
  }

  markIfDue(tx: Transaction): void {
    if (this.jumped || this.now() - this.#markedTick >= MARK_EVERY_MS) this.mark(tx);
  }

  /** The mark is a time that has been reached, and that no process goes back before. */
  mark(tx: Transaction): void {
    const tick = this.now();
    tx.queue(this.jumped ? setTime : moveMark, tick);
    tx.afterCommit(() => {
      this.#markedTick = tick;
      this.jumped = false;
    });
  }
}
