import { backoffMs } from "../../base/time/backoff.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { IntegrationSetup } from "../contract.ts";
import type { IntegrationReporter } from "./reporter.ts";
import type { Suspect } from "./suspect.ts";

const FIRST_RETRY_MS = 500;
// A failed lane that is not tried again this long after it was due has been purged, or has expired.
const FORGET_MS = 5000;

/** Why a lane has to wait. */
export interface LaneFailure {
  readonly problem: string;
  /** The wait that the far side asked for. */
  readonly atLeastMs?: number;
  /** Absent in an outage. */
  readonly suspect?: Suspect;
}

interface Entry {
  readonly failures: number;
  readonly suspect: Suspect | undefined;
  cancelForget: Cancel;
}

/**
 * The lanes of a sink that wait for another try. Each shows as a problem of the integration. A message of an unordered
 * channel counts as a lane of its own.
 */
export class FailingLanes {
  readonly #lanes = new Map<string, Entry>();

  /** `isBusy` is true while the sink claims nothing, so that a lane has no chance to be tried. */
  constructor(
    private readonly setup: IntegrationSetup,
    private readonly reporter: Pick<IntegrationReporter, "set">,
    private readonly isBusy: () => boolean,
  ) {}

  /** Notes that the lane is being tried. Returns its suspect from the last try, if it had one. */
  resume(lane: string): Suspect | undefined {
    const entry = this.#lanes.get(lane);
    entry?.cancelForget();
    return entry?.suspect;
  }

  /** Counts a failed try. Returns how long the lane is to wait. */
  fail(lane: string, { problem, atLeastMs = 0, suspect }: LaneFailure): number {
    const { values, host: { random } } = this.setup;
    const before = this.#lanes.get(lane);
    before?.cancelForget();
    const failures = (before?.failures ?? 0) + 1;
    const backoff = { firstMs: FIRST_RETRY_MS, maxMs: values.durationMs("retry_max") };
    const waitMs = Math.max(atLeastMs, backoffMs(failures, backoff, random));
    this.#lanes.set(lane, { failures, suspect, cancelForget: this.#forgetAfter(lane, waitMs) });
    this.reporter.set(lane, problem);
    return waitMs;
  }

  /** Notes that a lane which was resumed has not been tried after all. */
  putOff(lane: string): void {
    const entry = this.#lanes.get(lane);
    entry?.cancelForget();
    if (entry) entry.cancelForget = this.#forgetAfter(lane, this.setup.values.durationMs("retry_max"));
  }

  /** Takes back the lane's problem. */
  forget(lane: string): void {
    this.#lanes.get(lane)?.cancelForget();
    if (this.#lanes.delete(lane)) this.reporter.set(lane, undefined);
  }

  forgetAll(): void {
    for (const lane of this.#lanes.keys()) this.forget(lane);
  }

  #forgetAfter(lane: string, dueInMs: number): Cancel {
    return this.setup.host.clock.after(dueInMs + FORGET_MS, () => {
      if (this.isBusy()) this.#lanes.get(lane)!.cancelForget = this.#forgetAfter(lane, 0);
      else this.forget(lane);
    });
  }
}
