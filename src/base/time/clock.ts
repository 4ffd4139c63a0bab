import { inNextTurn } from "./next_turn.ts";

/** Undoes a subscription or a timer. Safe to call twice. */
export type Cancel = () => void;

/** Gives a number in [0, 1), for jitter. Never for secrets. */
export type Random = () => number;

/** Time and timers. It is passed in, so that tests and the simulation can drive it. */
export interface Clock {
  /** The calendar. It can jump, so it is for showing and never for deciding. */
  wallMs(): number;
  /** A time for measuring intervals. It never jumps, and means nothing outside this process. */
  monotonicMs(): number;
  /** The time since the machine booted, to the second. */
  uptimeMs(): number;
  /** Runs the task once, after the delay. */
  after(delayMs: number, task: () => void): Cancel;
  /** Runs once the input that has already arrived is handled. */
  soon(task: () => void): void;
}

// A longer delay would overflow and fire at once.
const MAX_DELAY_MS = 2 ** 31 - 1;

/** The real clock. */
export const systemClock: Clock = {
  wallMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  uptimeMs: () => Deno.osUptime() * 1000,
  after(delayMs: number, task: () => void): Cancel {
    const timer = setTimeout(task, Math.min(Math.ceil(delayMs), MAX_DELAY_MS));
    return () => clearTimeout(timer);
  },
  soon: inNextTurn,
};

/**
 * Repeats a task until it is cancelled. The first run comes within one interval. Runs fall on its multiples, so that an
 * idle node wakes once for all its chores.
 */
export function every(clock: Clock, intervalMs: number, task: () => void): Cancel {
  let dueMs = -Infinity;
  const schedule = (): Cancel => {
    const nowMs = clock.monotonicMs();
    // A timer can fire a little early, and must not then run twice for one multiple.
    dueMs = Math.max(dueMs + intervalMs, Math.floor(nowMs / intervalMs + 1) * intervalMs);
    return clock.after(dueMs - nowMs, () => {
      cancel = schedule();
      task();
    });
  };
  let cancel = schedule();
  return () => cancel();
}

/** Resolves after the delay, or as soon as the signal aborts. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      cancel();
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const cancel = clock.after(delayMs, finish);
    signal?.addEventListener("abort", finish);
  });
}
