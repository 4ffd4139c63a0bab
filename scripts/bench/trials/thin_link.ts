// What each system puts on the link, and what it gets out of a distant one. The edge dials through a counting relay.
import { setTimeout as pause } from "node:timers/promises";
import { MIB } from "../../../src/base/bytes/bytes.ts";
import { CountingRelay } from "../../harness/counting_relay.ts";
import { type Load, SYSTEMS, USUAL_SYSTEMS } from "../load/driver.ts";
import { poolOf } from "../load/payloads.ts";
import { BULK, Pair } from "./pair.ts";
import type { Setting, Trial } from "./trial.ts";

const READINGS = { ...BULK, bytes: 160, content: "readings" } as const;
const TRICKLE_PAUSE_MS = 50;
const SETTLE_MS = 300;
const DISTANT_MS = 600;
const SECONDS_A_MONTH = 30 * 86_400;

export const linkBulk: Trial = {
  systems: SYSTEMS,
  run: (setting) => bytesForEachByte(setting, { ...READINGS, count: setting.scaled(8000, 500) }),
};

export const linkTrickle: Trial = {
  systems: SYSTEMS,
  untimed: true,
  run: (setting) =>
    bytesForEachByte(setting, {
      ...READINGS,
      count: setting.scaled(100, 10),
      outstanding: 1,
      way: "single",
      pauseMs: TRICKLE_PAUSE_MS,
    }),
};

export const linkIdle: Trial = {
  systems: USUAL_SYSTEMS,
  untimed: true,
  async run(setting) {
    // The slowest of the systems' timers fires every two minutes.
    const seconds = setting.scaled(125, 1);
    const { relay } = await startBehindRelay(setting);
    const before = relay.bytes;
    await pause(seconds * 1000);
    return { month_mb: (relay.bytes - before) / seconds * SECONDS_A_MONTH / 1e6 };
  },
};

export const distantMessages: Trial = {
  systems: USUAL_SYSTEMS,
  async run(setting) {
    // Mosquitto has 2,000 in flight, so it would take a quarter of a minute for as many as the others.
    const load = { ...BULK, count: setting.scaled(setting.system === "mosquitto" ? 12_000 : 60_000) };
    const { pair } = await startBehindRelay(setting, DISTANT_MS);
    const metrics = await pair.measure(load.count, load.bytes, () => pair.load.call("deliver", load));
    await pair.verify();
    return metrics;
  },
};

export const distantFile: Trial = {
  // A put into NATS's object store, the only other that takes a file, had not ended after 100 s on this link.
  systems: ["stowline"],
  async run(setting) {
    const bytes = setting.scaled(32, 2) * MIB;
    const { pair } = await startBehindRelay(setting, DISTANT_MS);
    return pair.measure(1, bytes, () => pair.load.call("timeFile", bytes));
  },
};

async function bytesForEachByte(setting: Setting, load: Load): Promise<{ link_ratio: number; link_bytes: number }> {
  const { pair, relay } = await startBehindRelay(setting);
  const before = relay.bytes;
  await pair.load.call("deliver", load);
  await pause(SETTLE_MS);
  const bytes = relay.bytes - before;
  await pair.verify();
  const pool = poolOf(load);
  let payloadBytes = 0;
  for (let index = 0; index < load.count; index++) payloadBytes += pool[index % pool.length]!.length;
  return { link_ratio: bytes / payloadBytes, link_bytes: bytes / load.count };
}

/** A pair whose link is up, and has carried one message. */
async function startBehindRelay(setting: Setting, roundTripMs = 0): Promise<{ pair: Pair; relay: CountingRelay }> {
  const relay = await CountingRelay.open(roundTripMs);
  setting.yard.defer(() => relay[Symbol.dispose]());
  const pair = await Pair.start({ ...setting, relay });
  await pair.warmUp({ ...BULK, count: 1, outstanding: 1, way: "single" });
  await pause(SETTLE_MS + roundTripMs);
  return { pair, relay };
}
