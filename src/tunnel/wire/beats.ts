// The feature "beats": a heartbeat that says only what has changed.
import type { Clock } from "../../base/time/clock.ts";
import type { Beat } from "./tunnel_pb.ts";

// So that two clocks which drift apart are compared now and then.
const MAX_BEATS_IN_A_ROW = 100;
const CLOCK_STEP_MS = 1000;
const COUNTS = ["backlog", "deadLetters", "heldFrom"] as const;

/** The figures of a heartbeat that change as messages move. */
export type BeatCounts = Partial<Record<typeof COUNTS[number], bigint>>;

/** Remembers what this end's heartbeats have said. */
export class BeatWriter {
  #counts: BeatCounts = {};
  #rest: string | undefined;
  #clockOffsetMs = 0;
  #inARow = 0;

  constructor(private readonly clock: Clock) {}

  /**
   * The `Beat` that says these counts, or undefined if a whole heartbeat has to be sent: when `rest`, which stands for
   * all its other fields, has changed, or when the calendar was set.
   */
  next(counts: BeatCounts, rest: string, mayBeBrief: boolean): BeatCounts | undefined {
    const before = this.#counts;
    const clockOffsetMs = this.clock.wallMs() - this.clock.monotonicMs();
    const isSame = rest === this.#rest && Math.abs(clockOffsetMs - this.#clockOffsetMs) < CLOCK_STEP_MS;
    this.#counts = counts;
    if (mayBeBrief && isSame && this.#inARow < MAX_BEATS_IN_A_ROW) {
      this.#inARow++;
      return Object.fromEntries(
        COUNTS.filter((name) => counts[name] !== before[name]).map((name) => [name, counts[name]]),
      );
    }
    this.#rest = rest;
    this.#clockOffsetMs = clockOffsetMs;
    this.#inARow = 0;
    return undefined;
  }
}

/** The heartbeat that a `Beat` stands for. */
export function withBeat<T extends BeatCounts>(last: T, beat: Beat): T {
  const changed = COUNTS.filter((name) => beat[name] !== undefined).map((name) => [name, beat[name]]);
  return { ...last, ...Object.fromEntries(changed) };
}
