import { setTimeout as pause } from "node:timers/promises";
import { TaskError } from "../build/project.ts";

/** Says whether the condition came true in time. */
export async function within(
  timeoutMs: number,
  holds: () => boolean | Promise<boolean>,
  everyMs = 5,
): Promise<boolean> {
  const deadlineMs = performance.now() + timeoutMs;
  while (!await holds()) {
    if (performance.now() > deadlineMs) return false;
    await pause(everyMs);
  }
  return true;
}

export async function waitFor(
  what: string,
  holds: () => boolean | Promise<boolean>,
  timeoutMs = 60_000,
): Promise<void> {
  if (!await within(timeoutMs, holds)) {
    throw new TaskError(`Gave up after ${timeoutMs / 1000} s waiting until ${what}.`);
  }
}
