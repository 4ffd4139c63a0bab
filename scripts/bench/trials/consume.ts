import { WARM_UP_SHARE } from "./compared.ts";
import { BULK_COUNT, MIXED, Pair } from "./pair.ts";
import type { Trial } from "./trial.ts";

/** One consumer at the hub empties its inbox, claiming and acknowledging as many at a time as it may. */
export const consume: Trial = {
  systems: ["stowline"],
  async run(setting) {
    const count = setting.scaled(BULK_COUNT);
    const warmUp = Math.ceil(count * WARM_UP_SHARE);
    const pair = await Pair.start(setting);
    await pair.warmUp({ ...MIXED, count: warmUp + count });
    await pair.load.call("timePull", warmUp);
    return pair.measure(count, MIXED.bytes, () => pair.load.call("timePull", count));
  },
};

/** The mixed workload, timed until one consumer at the hub has acknowledged it all. */
export const endToEnd: Trial = {
  systems: ["stowline", "nats"],
  async run(setting) {
    const count = setting.scaled(40_000);
    const pair = await Pair.start(setting);
    await pair.load.call("deliverAndPull", { ...MIXED, count: Math.ceil(count * WARM_UP_SHARE) });
    return pair.measure(count, MIXED.bytes, () => pair.load.call("deliverAndPull", { ...MIXED, count }));
  },
};
