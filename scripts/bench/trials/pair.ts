import { TaskError } from "../../build/project.ts";
import type { Child } from "../../harness/child.ts";
import type { Load } from "../load/driver.ts";
import type { GeneratorCalls } from "../load/generator.ts";
import { mosquittoRig } from "../rigs/mosquitto.ts";
import { natsRig } from "../rigs/nats.ts";
import type { Rig } from "../rigs/rig.ts";
import { stowlineRig } from "../rigs/stowline.ts";
import { Worker } from "../rpc.ts";
import { usageOf } from "../usage.ts";
import type { Metrics, Setting } from "./trial.ts";

export const BULK = { bytes: 256, outstanding: 2000, way: "batch" } as const;
export const BULK_COUNT = 60_000;
/** What sites send: JSON readings of varying size, on several channels. */
export const MIXED = { ...BULK, content: "readings", channels: 8 } as const;

function rigOf({ yard, system, templates, profiler, syncingNats, relay }: Setting, counted: boolean): Rig {
  if (system === "stowline") return stowlineRig(yard, templates!, profiler, relay);
  if (system === "mosquitto") return mosquittoRig(yard, counted, relay);
  return natsRig(yard, system === "nats_sync" ? syncingNats : undefined, relay);
}

/** An edge and a hub of any system, running and linked, with a load generator. */
export class Pair {
  edge!: Child;
  hub!: Child;
  /** What the hub held at the last check. */
  held = 0;

  private constructor(readonly rig: Rig, readonly load: Worker<GeneratorCalls>) {}

  static async start(setting: Setting, counted = true): Promise<Pair> {
    const { yard, system, generator } = setting;
    const rig = rigOf(setting, counted);
    const pair = new Pair(rig, new Worker<GeneratorCalls>(yard.start(["node", generator])));
    await pair.load.call("choose", system);
    await pair.startHub();
    await pair.startEdge();
    await pair.load.call("prepare");
    return pair;
  }

  async startEdge(): Promise<void> {
    this.edge = await this.rig.edge.start();
    await this.load.call("connectEdge", this.rig.edge.endpoint);
  }

  async startHub(): Promise<void> {
    this.hub = await this.rig.hub.start();
    await this.load.call("connectHub", { hub: this.rig.hub.endpoint, held: this.held });
  }

  async warmUp(load: Load): Promise<void> {
    await this.load.call("deliver", load);
    this.held += load.count;
  }

  /** Stops the hub, and gives the edge a backlog. */
  async pileUp(load: Load): Promise<void> {
    await this.hub.stop();
    await this.load.call("send", load);
  }

  /** The edge is held still until the generator watches the hub, so that the first arrival is seen. */
  async endOutage<T>(watch: () => Promise<T>): Promise<T> {
    this.edge.signal("SIGSTOP");
    await this.startHub();
    const watched = watch();
    this.edge.signal("SIGCONT");
    return await watched;
  }

  /** Fails unless the hub's own count is what the edge has acknowledged. */
  async verify(): Promise<void> {
    const { sent, held } = await this.load.call("count");
    if (held !== sent) throw new TaskError(`The edge acknowledged ${sent} messages, but the hub holds ${held}.`);
    this.held = held;
  }

  /** What the two servers spend on `count` messages, which `work` moves in the milliseconds that it returns. */
  async measure(count: number, bytes: number, work: () => Promise<number>): Promise<Metrics> {
    const [edgeBefore, hubBefore] = [usageOf(this.edge), usageOf(this.hub)];
    const seconds = await work() / 1000;
    const [edge, hub] = [usageOf(this.edge), usageOf(this.hub)];
    return {
      messages: count,
      per_s: count / seconds,
      mb_per_s: count * bytes / 1e6 / seconds,
      edge_cpu_us: (edge.cpuMs - edgeBefore.cpuMs) * 1000 / count,
      hub_cpu_us: (hub.cpuMs - hubBefore.cpuMs) * 1000 / count,
      edge_written_bytes: (edge.writtenBytes - edgeBefore.writtenBytes) / count,
      hub_written_bytes: (hub.writtenBytes - hubBefore.writtenBytes) / count,
      edge_peak_mb: edge.peakMb,
      hub_peak_mb: hub.peakMb,
    };
  }
}
