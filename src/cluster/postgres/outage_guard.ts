import { hasCode, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Cancel } from "../../base/time/clock.ts";

/**
 * Keeps the process alive when a timer, a listener or a stream's end meets a database that is away. The code above the
 * store is shared with SQLite, where a read does not fail. What such a task has missed is made up for when the database
 * is back: tunnels and integrations start anew, and every topic is woken. Any other uncaught error is still fatal.
 */
export function outliveOutages(log: Log): Cancel {
  const excuse = (event: Event, error: unknown): void => {
    if (!isOutage(error)) return;
    event.preventDefault();
    log.debug("a background task met an outage", { error: messageOf(error) });
  };
  const ended = new AbortController();
  addEventListener("error", (event) => excuse(event, event.error), ended);
  addEventListener("unhandledrejection", (event) => excuse(event, event.reason), ended);
  return () => ended.abort();
}

function isOutage(error: unknown): boolean {
  if (error instanceof SuppressedError) return isOutage(error.error) && isOutage(error.suppressed);
  if (error instanceof AggregateError) return error.errors.length > 0 && error.errors.every(isOutage);
  return hasCode(error, "unavailable", "locked");
}
