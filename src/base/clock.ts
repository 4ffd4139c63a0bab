import { setImmediate } from "node:timers";

/** Undoes a subscription or a timer. Safe to call twice. */
export type Cancel = () => void;

/** A number in [0, 1), for jitter. Never for secrets. */
export type Random = () => number;

export interface Clock {
  /** The calendar. It can jump, so it is for showing and never for deciding. */
  wallMs(): number;
  /** Never jumps, and means nothing outside this process. */
  monotonicMs(): number;
  /** Since the machine booted, to the second. */
  uptimeMs(): number;
  after(delayMs: number, task: () => void): Cancel;
  /** Runs once the input that has already arrived is handled. */
  soon(task: () => void): void;
}

// A longer delay would overflow and fire at once.
const MAX_DELAY_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  wallMs: () => Date.now(),
  monotonicMs: () => performance.now(),
  uptimeMs: () => Deno.osUptime() * 1000,
  after(delayMs: number, task: () => void): Cancel {
    const timer = setTimeout(task, Math.min(Math.ceil(delayMs), MAX_DELAY_MS));
    return () => clearTimeout(timer);
  },
  soon: (task: () => void) => void setImmediate(task),
};

export function every(clock: Clock, intervalMs: number, task: () => void): Cancel {
  const tick = (): void => {
    cancel = clock.after(intervalMs, tick);
    task();
  };
  let cancel = clock.after(intervalMs, tick);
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
