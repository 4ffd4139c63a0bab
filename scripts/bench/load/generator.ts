// The load generator. It is bundled and run with Node, one process a trial, whichever the system.
import { setTimeout as pause } from "node:timers/promises";
import { serve } from "../rpc.ts";
import type { SourceInput } from "./devices.ts";
import type { Driver, Endpoint, Load, System } from "./driver.ts";
import type { FarSide } from "./far_sides.ts";

const ONE: Load = { count: 1, bytes: 256, outstanding: 1, way: "single" };
const DRIVERS: Record<System, () => Promise<Driver>> = {
  stowline: async () => new (await import("./stowline.ts")).StowlineDriver(),
  mosquitto: async () => new (await import("./mosquitto.ts")).MosquittoDriver(),
  nats: async () => new (await import("./nats.ts")).NatsDriver(),
  nats_sync: () => DRIVERS.nats(),
};

let driver: Driver;
/** Acknowledged by the edge so far. */
let sent = 0;
let drainStartMs = NaN;
/** After each delivery to a sink's far side: how many messages it had, and when. */
const deliveries: { taken: number; atMs: number }[] = [];

function countFarSide(): number {
  return deliveries.at(-1)?.taken ?? 0;
}

async function send(load: Load): Promise<void> {
  await driver.send(load);
  sent += load.count;
}

const calls = {
  choose: async (system: System): Promise<void> => void (driver = await DRIVERS[system]()),
  connectEdge: (edge: Endpoint): Promise<void> => driver.connectEdge(edge),
  connectHub: ({ hub, held }: { hub: Endpoint; held: number }): Promise<void> => driver.connectHub(hub, held),
  prepare: (): Promise<void> => driver.prepare(),
  send,
  count: async (): Promise<{ sent: number; held: number }> => ({ sent, held: await driver.flush() }),
  timeFile: (bytes: number): Promise<number> => driver.timeFile!(bytes),

  /** The milliseconds from the first send until the hub holds the last message. */
  async deliver(load: Load): Promise<number> {
    const startMs = performance.now();
    await send(load);
    return (await driver.reach(sent)).byMs - startMs;
  },

  /** The milliseconds from the first send until one consumer at the hub has acknowledged the last message. */
  async deliverAndPull(load: Load): Promise<number> {
    const startMs = performance.now();
    await Promise.all([send(load), driver.pull!(load.count)]);
    return performance.now() - startMs;
  },

  /** The milliseconds that one consumer takes for messages that the hub holds already. */
  async timePull(count: number): Promise<number> {
    const startMs = performance.now();
    await driver.pull!(count);
    return performance.now() - startMs;
  },

  /** The milliseconds from a device's first send until the hub holds the last message, less `restMs`. */
  async feedSource({ input, load, restMs }: { input: SourceInput; load: Load; restMs: number }): Promise<number> {
    const sendAll = await (await import("./devices.ts")).prepareDevices(input, load, sent);
    const startMs = performance.now();
    await sendAll();
    sent += load.count;
    await pause(restMs);
    return (await driver.reach(sent)).byMs - startMs - restMs;
  },

  async openFarSide(side: FarSide): Promise<void> {
    const { openFarSide } = await import("./far_sides.ts");
    await openFarSide(
      side,
      (messages) => deliveries.push({ taken: countFarSide() + messages, atMs: performance.now() }),
    );
  },

  countFarSide,

  /** Waits until the far side has `total` messages, and times those that came after the first `from`. */
  async timeFarSide({ from, total }: { from: number; total: number }): Promise<{ messages: number; ms: number }> {
    while (countFarSide() < total) await pause(20);
    const first = deliveries.find(({ taken }) => taken >= from)!;
    const last = deliveries.at(-1)!;
    return { messages: last.taken - first.taken, ms: last.atMs - first.atMs };
  },

  async awaitArrival(held: number): Promise<void> {
    drainStartMs = (await driver.reach(held + 1)).afterMs;
  },

  /** From the first arrival, so that no system's redial timer counts. */
  timeDrain: async (total: number): Promise<number> => (await driver.reach(total)).byMs - drainStartMs,

  /** How long each of a trickle of sends waits for its acknowledgement, for as long as the backlog drains. */
  async sendDuringDrain(held: number): Promise<number[]> {
    await driver.reach(held + 1);
    let draining = true;
    const drained = driver.reach(sent).finally(() => draining = false);
    const waitsMs: number[] = [];
    do {
      const startMs = performance.now();
      await send(ONE);
      waitsMs.push(performance.now() - startMs);
      await pause(1);
    } while (draining);
    await drained;
    return waitsMs;
  },

  /** From each send to its consumer. The pauses are uneven, so that a timer on the way could not hide. */
  async ping({ warmUp, count }: { warmUp: number; count: number }): Promise<number[]> {
    let arrived = (_atMs: number): void => {};
    await driver.consume(() => arrived(performance.now()));
    const tripsMs: number[] = [];
    for (let index = 0; index < warmUp + count; index++) {
      if (index >= warmUp) await pause(4 + Math.random() * 6);
      const arrival = new Promise<number>((resolve) => arrived = resolve);
      const startMs = performance.now();
      await send(ONE);
      tripsMs.push(await arrival - startMs);
    }
    return tripsMs.slice(warmUp);
  },

  /** Like `ping`, from a request to its reply. */
  async ask({ warmUp, count }: { warmUp: number; count: number }): Promise<number[]> {
    const tripsMs: number[] = [];
    for (let index = 0; index < warmUp + count; index++) {
      tripsMs.push(await driver.timeRequest!(index < warmUp ? 0 : 4 + Math.random() * 6));
    }
    return tripsMs.slice(warmUp);
  },
};

export type GeneratorCalls = typeof calls;

void serve(calls);
