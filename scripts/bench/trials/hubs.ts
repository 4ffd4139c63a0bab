// The trials of hubs that share a back end.
import { setTimeout as pause } from "node:timers/promises";
import { TaskError } from "../../build/project.ts";
import type { Load } from "../load/driver.ts";
import type { GeneratorCalls } from "../load/generator.ts";
import { type BackEnd, type Site, startHubs } from "../rigs/hubs.ts";
import type { Server } from "../rigs/rig.ts";
import { Worker } from "../rpc.ts";
import { median } from "../statistics.ts";
import { familyCpuMs, usageOf } from "../usage.ts";
import { WARM_UP_SHARE } from "./compared.ts";
import { BULK } from "./pair.ts";
import type { Setting, Trial } from "./trial.ts";

type Direction = "up" | "down";

const DIRECTIONS = ["up", "down"] as const;
const LONE = { bytes: 256, outstanding: 1, way: "single" } as const;
/** Each agent's share of a timed stretch. */
const LOADS = { batches: { ...BULK, count: 20_000 }, lone: { ...LONE, count: 250 } } as const;
const ENDURANCE = { messages: 5_000_000, rounds: 50, comparedRounds: 5, warmUpMessages: 400_000, timeoutMs: 900_000 };

/** A program that sends, and one that consumes, at each end of some tunnels. */
class SiteTraffic {
  private constructor(private readonly routes: readonly { site: Site; generator: Worker<GeneratorCalls> }[]) {}

  static async start({ yard, generator: program }: Setting, sites: readonly Site[]): Promise<SiteTraffic> {
    const routes = sites.map((site) => ({
      site,
      generator: new Worker<GeneratorCalls>(yard.start(["node", program])),
    }));
    for (const { site, generator } of routes) {
      await generator.call("choose", "stowline");
      await generator.call("connectEdge", site.agent.endpoint);
      await generator.call("prepare");
    }
    return new SiteTraffic(routes);
  }

  /** Sends the load through each tunnel at once. Gives the seconds until the last message is acknowledged. */
  async time(direction: Direction, load: Load): Promise<number> {
    for (const { site: { agent, hub }, generator } of this.routes) {
      await generator.call("connectEdge", (direction === "up" ? agent : hub).endpoint);
      await generator.call("connectHub", { hub: (direction === "up" ? hub : agent).endpoint, held: 0 });
    }
    const timesMs = await Promise.all(
      this.routes.map(({ site, generator }) =>
        generator.call("deliverAndPull", { ...load, to: direction === "down" ? site.name : undefined })
      ),
    );
    return Math.max(...timesMs) / 1000;
  }

  /** Gives the seconds for both. */
  async timeBothWays(load: Load): Promise<number> {
    return await this.time("up", load) + await this.time("down", load);
  }

  /** The consumers have taken as many as were sent, so any that is left came twice. */
  async verify(): Promise<void> {
    for (const { node } of this.routes.flatMap(({ site }) => [site.agent, site.hub])) {
      const { ready } = (await node!.status()).inbox;
      if (ready > 0) throw new TaskError(`${node!.name} holds ${ready} messages more than were sent.`);
    }
  }
}

function cpuMsOf(servers: readonly Server[]): number {
  return servers.reduce((sum, { node }) => sum + usageOf(node!.child!).cpuMs, 0);
}

function warmUpFor(load: Load): Load {
  return { ...load, count: Math.ceil(load.count * WARM_UP_SHARE) };
}

/** The rate in each direction, from the send to the consumer's ack. */
export function hubRates(backEnd: BackEnd, kind: keyof typeof LOADS): Trial {
  return {
    systems: ["stowline"],
    async run(setting) {
      const { sites, hubs, shared } = await startHubs(setting, backEnd);
      const traffic = await SiteTraffic.start(setting, sites);
      const load = { ...LOADS[kind], count: setting.scaled(LOADS[kind].count) };
      const messages = load.count * sites.length;
      await traffic.timeBothWays(warmUpFor(load));
      const serversCpuMs = (): number => (shared?.pids ?? []).reduce((sum, pid) => sum + familyCpuMs(pid), 0);
      const before = { hubs: cpuMsOf(hubs), servers: serversCpuMs() };
      const upSeconds = await traffic.time("up", load);
      const downSeconds = await traffic.time("down", load);
      const microsEach = (cpuMs: number): number => cpuMs * 1000 / (messages * DIRECTIONS.length);
      const hub_cpu_us = microsEach(cpuMsOf(hubs) - before.hubs);
      const server_cpu_us = microsEach(serversCpuMs() - before.servers);
      await traffic.verify();
      return { up_per_s: messages / upSeconds, down_per_s: messages / downSeconds, hub_cpu_us, server_cpu_us };
    },
  };
}

/** What one hub spends while lone messages pass through the other, and what it spends in as long a time without. */
export const bystander: Trial = {
  systems: ["stowline"],
  async run(setting) {
    const { sites, hubs } = await startHubs(setting, "postgres");
    const traffic = await SiteTraffic.start(setting, sites.slice(0, 1));
    const load = { ...LONE, count: setting.scaled(500) };
    await traffic.timeBothWays(warmUpFor(load));
    // Some seconds after its start a hub gives memory back, which is no cost of the traffic.
    await pause(5000);
    const spentMs = (): number => cpuMsOf(hubs.slice(1));
    const beforeMs = spentMs();
    const seconds = await traffic.timeBothWays(load);
    const busyMs = spentMs() - beforeMs;
    await pause(seconds * 1000);
    const idleMs = spentMs() - beforeMs - busyMs;
    await traffic.verify();
    const messages = load.count * DIRECTIONS.length;
    return {
      messages,
      busy_cpu_percent: busyMs / seconds / 10,
      idle_cpu_percent: idleMs / seconds / 10,
      extra_cpu_us: Math.max(0, busyMs - idleMs) * 1000 / messages,
    };
  },
};

/** Many rounds of batches in both directions. The first rounds are set beside the last. */
export const endurance: Trial = {
  systems: ["stowline"],
  longRunMs: ENDURANCE.timeoutMs,
  async run(setting) {
    const { sites, shared } = await startHubs(setting, "postgres");
    const traffic = await SiteTraffic.start(setting, sites);
    const stretches = sites.length * DIRECTIONS.length;
    const load = { ...BULK, count: setting.scaled(ENDURANCE.messages / ENDURANCE.rounds / stretches) };
    // Empty tables say nothing: the files first have to reach the size that this load keeps them at, whatever the scale.
    const warmUp = { ...BULK, count: ENDURANCE.messages / ENDURANCE.rounds / stretches };
    for (let left = ENDURANCE.warmUpMessages; left > 0; left -= warmUp.count * stretches) {
      await traffic.timeBothWays(warmUp);
    }
    const rates: number[] = [];
    const sizesMb: number[] = [];
    while (rates.length < ENDURANCE.rounds) {
      rates.push(load.count * stretches / await traffic.timeBothWays(load));
      sizesMb.push(await shared!.tableBytes!() / 1e6);
    }
    await traffic.verify();
    const first = (values: number[]): number => median(values.slice(0, ENDURANCE.comparedRounds));
    const last = (values: number[]): number => median(values.slice(-ENDURANCE.comparedRounds));
    return {
      messages: load.count * stretches * ENDURANCE.rounds,
      first_per_s: first(rates),
      last_per_s: last(rates),
      first_mb: first(sizesMb),
      last_mb: last(sizesMb),
      largest_mb: Math.max(...sizesMb),
    };
  },
};
