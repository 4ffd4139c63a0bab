import { KIB } from "../../src/base/bytes/bytes.ts";
import { HUB } from "../../src/base/message/delivery.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { Asker } from "./asker.ts";
import { Consumer } from "./consumer.ts";
import { Courier } from "./courier.ts";
import { Expectations } from "./expectations.ts";
import { Machine } from "./machine.ts";
import { Network } from "./network.ts";
import { CHANNELS, CONSUMERS, SITES } from "./new_fleet.ts";
import { POISON_BYTES, Producer } from "./producer.ts";
import type { World } from "./world.ts";

/** Each as often as it is likely. A cramped fleet has small quotas, and a limited one has channels with `max_bytes`. */
const KINDS = ["ordinary", "ordinary", "ordinary", "ordinary", "cramped", "cramped", "limited", "large"] as const;
const MAX_PAYLOAD_BYTES = { ordinary: 300, cramped: 160 * KIB, limited: 20 * KIB, large: 300 };
/** Each as often as it is likely. The shortest ends within the faults, and the longest outlasts all but the years. */
const KEEPS_MS = [60_000, 30 * DAY_MS, 30 * DAY_MS, 2000 * DAY_MS];

/** The messages from one node to one other. */
export interface Direction {
  readonly expectations: Expectations;
  readonly producer: Producer;
}

/** An agent, and its two ways to the hub. */
export interface Site {
  readonly agent: Machine;
  readonly network: Network;
  readonly courier: Courier;
}

/** One seed's hub and agents, with the programs that use them. None has booted yet. */
export class Fleet {
  readonly kind: (typeof KINDS)[number];
  /** Whether it has history, outcomes, requests and sends to a group. */
  readonly followsUp: boolean;
  readonly asker?: Asker;
  readonly hub: Machine;
  readonly sites: Site[] = [];
  readonly directions: Direction[] = [];
  readonly consumers = new Map<Machine, Consumer>();

  constructor(private readonly world: World) {
    const { dice } = world;
    const kind = dice.pick(KINDS);
    this.kind = kind;
    this.followsUp = dice.chance(0.35);
    const shape = {
      confirmChance: this.followsUp ? 0.4 : 0,
      maxPayloadBytes: MAX_PAYLOAD_BYTES[kind],
      largeChance: kind === "large" ? 0.04 : 0,
    };
    // One counted failure is the end of an outgoing message, so an outage that counts as one shows.
    const settings = `storage.max_bytes = "${kind === "cramped" ? "1MiB" : "64MiB"}"\n` +
      "outbox.max_attempts = 1\ninbox.max_attempts = 2\n";
    this.hub = new Machine(HUB, `${settings}limits.max_metadata_bytes = ${POISON_BYTES - 1}`, world);
    for (const name of SITES.slice(0, dice.pick(this.followsUp ? [1, 1, 2, 2, 3] : [1, 1, 1, 1, 1, 2, 2, 3]))) {
      const agent = new Machine(name, settings, world);
      const both = [new Expectations(agent, this.hub, world), new Expectations(this.hub, agent, world)];
      for (const expectations of both) {
        this.directions.push({ expectations, producer: new Producer(expectations, shape, world) });
      }
      this.sites.push({ agent, network: new Network(agent, this.hub, both, world), courier: new Courier(both, world) });
    }
    for (const machine of [this.hub, ...this.sites.map(({ agent }) => agent)]) {
      this.consumers.set(machine, new Consumer(machine, this.into(machine), world));
    }
    if (this.followsUp) this.asker = new Asker(this.machines, world);
  }

  get machines(): Machine[] {
    return [...this.consumers.keys()];
  }

  /**
   * In a fleet that has booted, sets up some channels. In a limited fleet they get a `max_bytes` that a few messages
   * reach, or even one. In some fleets they get consumers, or do without order. In one that follows up,
   * most are kept, and some are confirmed.
   */
  async setUpChannels(): Promise<void> {
    const { dice, time } = this.world;
    const hasCopies = dice.chance(0.35);
    for (const machine of this.machines) {
      const { channels } = machine.run.services;
      for (const name of CHANNELS) {
        const policy = {
          ...this.kind === "limited" && dice.chance(0.6) && { max_bytes: dice.pick([16, 48]) * KIB },
          ...hasCopies && { consumers: dice.pick([[], CONSUMERS]), ordered: dice.chance(0.6) },
          ...this.followsUp && dice.chance(0.8) && { keep_ms: dice.pick(KEEPS_MS), confirm: dice.chance(0.3) },
        };
        if (Object.keys(policy).length === 0) continue;
        await time.finish(channels[channels.get(name) ? "update" : "add"](name, policy, "simulation"));
      }
      if (!hasCopies) continue;
      // The programs that claim start with the machine.
      const image = machine.image();
      await machine.stop();
      await machine.boot(image);
    }
  }

  /** The sites that a machine is part of: for the hub, all. */
  sitesOf(machine: Machine): Site[] {
    return this.sites.filter(({ agent }) => machine === agent || machine === this.hub);
  }

  /** The records of what is sent to a machine. */
  into(machine: Machine): Expectations[] {
    return this.directions.map(({ expectations }) => expectations).filter(({ to }) => to === machine);
  }

  outOf(machine: Machine): Direction[] {
    return this.directions.filter(({ expectations }) => expectations.from === machine);
  }

  /** Lets time run, and then throws whatever went wrong meanwhile. */
  async pass(durationMs: number): Promise<void> {
    await this.world.time.pass(durationMs);
    if (this.world.failures.length > 0) throw this.world.failures[0];
  }
}
