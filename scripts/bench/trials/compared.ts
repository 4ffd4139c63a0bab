// The trials that every system goes through in the same way.
import { setTimeout as pause } from "node:timers/promises";
import { KIB, MIB } from "../../../src/base/bytes/bytes.ts";
import { type Load, SYSTEMS, USUAL_SYSTEMS, type Way } from "../load/driver.ts";
import { latencies } from "../statistics.ts";
import { usageOf } from "../usage.ts";
import { BULK, Pair } from "./pair.ts";
import type { Metrics, Setting, Trial } from "./trial.ts";

export const WARM_UP_SHARE = 0.2;
const BULK_WARM_UP = 10_000;

export function throughput(full: Load, systems: Trial["systems"] = USUAL_SYSTEMS): Trial {
  return {
    systems,
    async run(setting: Setting): Promise<Metrics> {
      const load = { ...full, count: setting.scaled(full.count) };
      const pair = await Pair.start(setting);
      await pair.warmUp({ ...load, count: Math.ceil(load.count * WARM_UP_SHARE) });
      const metrics = await pair.measure(load.count, load.bytes, () => pair.load.call("deliver", load));
      await pair.verify();
      return metrics;
    },
  };
}

export function windowed(way: Way): Trial {
  return throughput({ count: 30_000, bytes: 256, outstanding: 64, way }, way === "single" ? SYSTEMS : ["stowline"]);
}

export async function withBacklog(setting: Setting, count: number, load: Omit<Load, "count"> = BULK): Promise<Pair> {
  const pair = await Pair.start(setting);
  await pair.warmUp({ ...load, ...BULK, count: setting.scaled(BULK_WARM_UP) });
  // An acknowledgement still on its way when the hub stops would have Mosquitto send that message twice.
  await pair.verify();
  await pair.pileUp({ ...load, count });
  return pair;
}

export function drain(full: Load, systems: Trial["systems"] = USUAL_SYSTEMS): Trial {
  return {
    systems,
    async run(setting) {
      const count = setting.scaled(full.count);
      const pair = await withBacklog(setting, count, full);
      await pair.endOutage(() => pair.load.call("awaitArrival", pair.held));
      const metrics = await pair.measure(count, BULK.bytes, () => pair.load.call("timeDrain", pair.held + count));
      await pair.verify();
      return metrics;
    },
  };
}

export const duringDrain: Trial = {
  systems: USUAL_SYSTEMS,
  async run(setting) {
    const pair = await withBacklog(setting, setting.scaled(50_000));
    const waitsMs = await pair.endOutage(() => pair.load.call("sendDuringDrain", pair.held));
    await pair.verify();
    return latencies(waitsMs);
  },
};

export const file: Trial = {
  // MQTT's largest packet is just under 256 MiB.
  systems: ["stowline", "nats"],
  async run(setting) {
    const bytes = setting.scaled(256, 2) * MIB;
    const pair = await Pair.start(setting);
    await pair.warmUp({ count: setting.scaled(50), bytes: 64 * KIB, outstanding: 1, way: "single" });
    return pair.measure(1, bytes, () => pair.load.call("timeFile", bytes));
  },
};

export const latency: Trial = {
  systems: SYSTEMS,
  async run(setting) {
    const pair = await Pair.start(setting);
    return latencies(await pair.load.call("ping", { warmUp: setting.scaled(200), count: setting.scaled(200) }));
  },
};

export const roundTrip: Trial = {
  systems: ["stowline"],
  async run(setting) {
    const pair = await Pair.start(setting);
    return latencies(await pair.load.call("ask", { warmUp: setting.scaled(200), count: setting.scaled(200) }));
  },
};

export const idle: Trial = {
  systems: USUAL_SYSTEMS,
  untimed: true,
  async run(setting) {
    const pair = await Pair.start(setting, false);
    await pair.warmUp({ ...BULK, count: 10 });
    await pause(setting.scaled(10_000, 2000));
    // Two heartbeats.
    const watchMs = setting.scaled(20_000, 1000);
    const before = { edge: usageOf(pair.edge), hub: usageOf(pair.hub) };
    await pause(watchMs);
    return Object.fromEntries((["edge", "hub"] as const).flatMap((end) => {
      const { cpuMs, residentMb, writtenBytes } = usageOf(pair[end]);
      return [
        [`${end}_cpu_percent`, 100 * (cpuMs - before[end].cpuMs) / watchMs],
        [`${end}_resident_mb`, residentMb],
        [`${end}_written_bytes`, writtenBytes - before[end].writtenBytes],
      ];
    }));
  },
};

export const kill: Trial = {
  systems: USUAL_SYSTEMS,
  untimed: true,
  async run(setting) {
    const count = setting.scaled(1000);
    const pair = await Pair.start(setting);
    await pair.pileUp({ count, bytes: 256, outstanding: 64, way: "single" });
    await pair.edge.kill();
    await pair.startEdge();
    const { held } = await pair.endOutage(() => pair.load.call("count"));
    return { acknowledged: count, lost: count - held };
  },
};
