import { sleep } from "../../base/time/clock.ts";
import { messageOf } from "../../base/errors.ts";
import { type ClaimedMessage, MAX_CLAIM } from "../../messages/inbox/inbox.ts";
import type { IntegrationSetup, Sink } from "../contract.ts";
import { FailingLanes } from "./failing_lanes.ts";
import { LaneDelivery, type SinkParts } from "./lane_delivery.ts";
import { LEASE_MS, receiptsOf } from "./lane_lease.ts";
import { RefusalRun } from "./refusal_run.ts";
import type { IntegrationReporter } from "./reporter.ts";
import { SinkCaller } from "./sink_caller.ts";
import { SinkChannels } from "./sink_channels.ts";
import { UnorderedDelivery } from "./unordered_delivery.ts";

// More lanes than deliveries may be at work, since a lane also waits for its commits and for late answers.
const MIN_LANES = 16;
const DELIVERIES_PER_CLAIM = 4;
const CLAIM_WAIT_MS = 60_000;
// A delivery that is cut off will be repeated, so at a stop it gets a moment to finish.
const GRACE_MS = 3000;

/** Claims messages for a sink, and gives each lane's share to a delivery of its own, or several if it is unordered. */
export class SinkLoop {
  readonly #working = new Set<Promise<void>>();
  readonly #parts: SinkParts;
  readonly #unordered: UnorderedDelivery;
  readonly #maxLanes: number;
  readonly #claimSize: number;

  constructor(private readonly sink: Sink, setup: IntegrationSetup, reporter: IntegrationReporter, stop: AbortSignal) {
    const caller = new SinkCaller(sink, setup, stop);
    const failing = new FailingLanes(setup, reporter, () => this.#isBusy());
    this.#parts = { setup, caller, refusals: new RefusalRun(reporter), failing, reporter, stop };
    this.#unordered = new UnorderedDelivery(this.#parts);
    this.#maxLanes = Math.max(MIN_LANES, setup.values.number("concurrency"));
    const wanted = Math.max(
      DELIVERIES_PER_CLAIM * Math.max(this.#maxLanes, caller.maxMessages),
      setup.values.number("look_ahead") + 1,
    );
    this.#claimSize = Math.min(MAX_CLAIM, wanted);
  }

  /** Delivers until the stop signal aborts. Calls `ready` once the sink is open. */
  async run(ready: () => void): Promise<void> {
    const { setup, caller, failing, stop } = this.#parts;
    const stopped = Promise.withResolvers<void>();
    const onStop = (): void => stopped.resolve();
    stop.addEventListener("abort", onStop);
    const channels = new SinkChannels(setup);
    try {
      await channels.current();
      await this.sink.open?.();
      ready();
      while (!stop.aborted) {
        if (this.#isBusy()) await Promise.race([...this.#working, stopped.promise]);
        else this.#dispatch(await this.#claim(channels));
      }
    } finally {
      stop.removeEventListener("abort", onStop);
      const cancelCutOff = setup.host.clock.after(GRACE_MS, () => caller.cutOff());
      await Promise.all(this.#working);
      cancelCutOff();
      failing.forgetAll();
      this.sink.close?.();
    }
  }

  #isBusy(): boolean {
    return this.#working.size >= this.#maxLanes;
  }

  async #claim(from: SinkChannels): Promise<ClaimedMessage[]> {
    const { stop: signal, setup: { host: { inbox, clock } } } = this.#parts;
    const { channels: all, goodForMs } = await from.current();
    const pausesMs = all.map((channel) => this.#unordered.pauseLeftMs(channel));
    const channels = all.filter((_, index) => pausesMs[index] === 0);
    const waitMs = Math.min(CLAIM_WAIT_MS, goodForMs, ...pausesMs.filter((leftMs) => leftMs > 0));
    if (channels.length === 0) {
      await sleep(clock, waitMs, signal);
      return [];
    }
    const { consumer } = from;
    const claimed = await inbox.claim({ max: this.#claimSize, waitMs, leaseMs: LEASE_MS, channels, consumer, signal });
    if (claimed.length === 0) return claimed;
    // Another sink may have been given one of these channels during the wait.
    const still = (await from.current()).channels;
    const others = claimed.filter(({ channel }) => !still.includes(channel));
    if (others.length > 0) await inbox.nack(receiptsOf(others), { retryAfterMs: 0 });
    return claimed.filter(({ channel }) => still.includes(channel));
  }

  #dispatch(claimed: readonly ClaimedMessage[]): void {
    for (const [lane, messages] of Map.groupBy(claimed, ({ from, channel }) => `${from}/${channel}`)) {
      const deliveries = messages[0]!.isUnordered
        ? this.#unordered.start(messages)
        : [new LaneDelivery(this.#parts, lane, messages).run()];
      for (const delivery of deliveries) {
        const work = delivery
          .catch((error) => {
            // The inbox itself failed. The leases will run out, and the lane will be claimed again.
            this.#parts.failing.fail(lane, { problem: messageOf(error), atLeastMs: LEASE_MS });
          })
          .finally(() => this.#working.delete(work));
        this.#working.add(work);
      }
    }
  }
}
