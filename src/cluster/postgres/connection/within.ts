import { StowlineError } from "../../../base/errors.ts";
import { systemClock } from "../../../base/time/clock.ts";

/** The result of `work`, or an error with this `problem` if it takes too long. */
export async function within<T>(timeoutMs: number, work: Promise<T>, problem: string): Promise<T> {
  const late = Promise.withResolvers<never>();
  const cancel = systemClock.after(timeoutMs, () => late.reject(new StowlineError("unavailable", problem)));
  return await Promise.race([work, late.promise]).finally(cancel);
}
