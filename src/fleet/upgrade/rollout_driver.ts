import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { Rollouts } from "../../sites/upgrade/rollouts.ts";

// A site that connects announces nothing, so a running rollout is looked at again and again.
const LOOK_EVERY_MS = 1000;
const RETRY_MS = 10_000;
/** After a hub's start, its sites need a while to come back. Until then none counts as away. */
const RECONNECT_MS = 30_000;

/** Takes a running hub's rollouts from wave to wave. It sleeps while there is none. */
export class RolloutDriver implements AsyncDisposable {
  readonly #startedMs: number;
  #cancel: Cancel | undefined;
  #step: Promise<void> = Promise.resolve();
  #isStopped = false;

  constructor(
    private readonly rollouts: Pick<Rollouts, "advance">,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.#startedMs = clock.monotonicMs();
  }

  /** Looks at the rollouts soon. */
  wake(delayMs = 0): void {
    if (this.#isStopped) return;
    this.#cancel?.();
    this.#cancel = this.clock.after(delayMs, () => this.#step = this.#step.then(() => this.#look()));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isStopped = true;
    this.#cancel?.();
    await this.#step;
  }

  async #look(): Promise<void> {
    try {
      const includesAway = this.clock.monotonicMs() - this.#startedMs > RECONNECT_MS;
      if (await this.rollouts.advance(includesAway)) this.wake(LOOK_EVERY_MS);
    } catch (error) {
      this.log.warn("a rollout cannot go on; will try again", { error: messageOf(error) });
      this.wake(RETRY_MS);
    }
  }
}
