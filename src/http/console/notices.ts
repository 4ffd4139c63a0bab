import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { HtmlContent } from "./format.ts";

const KEEP_MS = 60_000;

/**
 * What a change has to say, kept for the page that follows it. That page can then be reloaded without repeating the
 * change, and without showing a token again. There is at most one for each session.
 */
export class Notices {
  readonly #waiting = new Map<string, { notice: HtmlContent; cancel: Cancel }>();

  constructor(private readonly clock: Clock) {}

  /** Keeps a notice for the session's next page, in place of any other. */
  leave(session: string, notice: HtmlContent): void {
    this.take(session);
    this.#waiting.set(session, { notice, cancel: this.clock.after(KEEP_MS, () => this.take(session)) });
  }

  /** Removes and returns the session's notice, if it has one. */
  take(session: string): HtmlContent {
    const waiting = this.#waiting.get(session);
    this.#waiting.delete(session);
    waiting?.cancel();
    return waiting?.notice;
  }

  clear(): void {
    for (const session of this.#waiting.keys()) this.take(session);
  }
}
