import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { type Cancel, type Clock, every } from "../base/time/clock.ts";
import { packReport } from "../sites/packed_report.ts";
import type { SiteReport } from "../sites/report.ts";
import { changeBetween, type ReportChange } from "../sites/report_change.ts";

const LOOK_EVERY_MS = 5000;
/** A report names a long wait this much sooner than `status` does, so that the hub too shows it within the minute. */
export const REPORT_AHEAD_MS = LOOK_EVERY_MS + 2000;
/** Changes come in bursts, as when a config starts several integrations. */
const SETTLE_MS = 200;
/** With no allowance left, a new problem still shows within a minute. */
const PROBLEM_GAP_MS = 45_000;

/** How many reports may be sent at once, and how soon one more may. Together they fit an idle link's budget. */
const ALLOWANCES = { state: { burst: 30, refillMs: 600_000 }, figures: { burst: 10, refillMs: 300_000 } };

/** What a reporter reads, and what tells it to look at once. */
export interface ReporterOptions {
  readonly clock: Clock;
  readonly log: Log;
  read(): Promise<SiteReport>;
  onChange(listener: () => void): Cancel;
}

/**
 * Tells the hub of a site's health: once on each stream, and then when it changes. It keeps no queue and writes nothing,
 * so it also works when the store is full.
 */
export class Reporter {
  /** When each allowance will be whole again. */
  readonly #wholeAtMs = { state: -Infinity, figures: -Infinity };
  #sentAtMs = -Infinity;

  constructor(private readonly options: ReporterOptions) {}

  /** Reports on one stream, until it is cancelled. */
  follow(send: (packed: Uint8Array) => void): Cancel {
    const { clock, log, read, onChange } = this.options;
    let sent: SiteReport | undefined;
    let isCancelled = false;
    let isLooking = false;
    let cancelSettling: Cancel | undefined;
    const sendIfDue = (next: SiteReport): void => {
      if (isCancelled || (sent && !this.#spend(changeBetween(sent, next)))) return;
      sent = next;
      this.#sentAtMs = clock.monotonicMs();
      send(packReport(next));
    };
    const look = (): void => {
      cancelSettling?.();
      cancelSettling = undefined;
      // The look under way may have read part of its report before the change.
      if (isLooking) return lookSoon();
      isLooking = true;
      read().then(sendIfDue)
        .catch((error) => log.debug("could not report to the hub", { error: messageOf(error) }))
        .finally(() => isLooking = false);
    };
    const lookSoon = (): void => void (cancelSettling ??= clock.after(SETTLE_MS, look));
    const stops = [every(clock, LOOK_EVERY_MS, look), onChange(lookSoon)];
    look();
    return () => {
      isCancelled = true;
      cancelSettling?.();
      for (const stop of stops) stop();
    };
  }

  /** Whether a report of this change may go now. If so, it is counted. */
  #spend(change: ReportChange | undefined): boolean {
    if (!change) return false;
    const nowMs = this.options.clock.monotonicMs();
    const kind = change === "figures" ? "figures" : "state";
    const { burst, refillMs } = ALLOWANCES[kind];
    const wholeAtMs = Math.max(nowMs, this.#wholeAtMs[kind]) + refillMs;
    if (wholeAtMs - nowMs > burst * refillMs) return change === "problem" && nowMs - this.#sentAtMs >= PROBLEM_GAP_MS;
    this.#wholeAtMs[kind] = wholeAtMs;
    return true;
  }
}
