import { DAY_MS } from "../../src/base/text/units.ts";
import type { Consumed, Expectations } from "./expectations.ts";
import type { Fleet } from "./fleet.ts";
import { checkNamedCauses } from "./invariants.ts";
import type { Machine, MachineImage } from "./machine.ts";
import { damageRow } from "./tables.ts";
import type { World } from "./world.ts";

/** Each as often as it is likely. */
const FAULTS = [
  ...["weather", "weather", "cut", "cut", "silence", "unplug", "consumer", "consumer", "clock", "standstill"],
  ...["crash", "crash", "restore", "restore", "restore", "damage", "damage", "rotation", "bundle", "bundle", "outage"],
] as const;
type Fault = (typeof FAULTS)[number];

interface Backup {
  readonly image: MachineImage;
  readonly consumed: ReadonlyMap<Expectations, Consumed>;
}

/** Does harm to a fleet. A seed has only some kinds of fault, so that each of them comes often and they meet. */
export class Faults {
  readonly #kinds: Fault[];
  readonly #backups = new Map<Machine, Backup>();

  constructor(private readonly fleet: Fleet, private readonly world: World) {
    const chosen = [...new Set(FAULTS)].filter((kind) => kind === "weather" || world.dice.chance(0.5));
    this.#kinds = FAULTS.filter((kind) => chosen.includes(kind));
  }

  async inject(): Promise<void> {
    const { dice, tally } = this.world;
    const { agent, network, courier } = dice.pick(this.fleet.sites);
    const machine = dice.pick([agent, this.fleet.hub]);
    const faults: Record<Fault, () => unknown> = {
      weather: () => network.changeWeather(),
      cut: () => network.cut(dice.pick([["agent", "hub"], ["agent"], ["hub"], []])),
      silence: () => network.mute(machine === agent ? "agent" : "hub"),
      unplug: () => network.setPlugged(!network.isPlugged),
      consumer: () => this.fleet.consumers.get(machine)!.setMode(dice.pick(["working", "away", "away", "abandoning"])),
      clock: () => {
        const jumpMs = dice.pick([-1, 1]) * dice.pick([30, 20_000]) * DAY_MS;
        machine.clock.wallOffsetMs = Math.max(0, machine.clock.wallOffsetMs + jumpMs);
        tally.count("clock jump");
      },
      standstill: () => this.standStill(),
      crash: () => this.#crash(machine),
      restore: () => this.#backUpOrRestore(machine),
      damage: () => this.#damage(machine),
      rotation: () => this.#rotateKey(machine),
      bundle: () => courier.travel(),
      outage: () => this.#longOutage(),
    };
    await faults[dice.pick(this.#kinds)]();
  }

  /** Leaves everything as it is for over a minute. Then each node has to say why its messages wait. */
  async standStill(): Promise<void> {
    // In leaps, so that the nodes look at their lanes a few times, but need not beat for every second.
    for (const leapMs of [35_000, 10_000, 60_000]) {
      this.world.time.leap(leapMs);
      await this.fleet.pass(20);
    }
    await checkNamedCauses(this.fleet, this.world);
  }

  async #crash(machine: Machine): Promise<void> {
    const { dice, time, tally } = this.world;
    const image = await this.#pullPlug(machine);
    // A board with no battery starts again in 1970.
    if (dice.chance(0.5)) {
      machine.clock.bootedMs = time.nowMs;
      machine.clock.wallOffsetMs = -time.nowMs;
    }
    await machine.boot(image);
    tally.count("crash");
  }

  /** The backup is a copy of the whole disk, so the restored node is not told that it has gone back in time. */
  async #backUpOrRestore(machine: Machine): Promise<void> {
    const backup = this.#backups.get(machine);
    if (!backup) {
      const consumed = new Map(this.fleet.into(machine).map((each) => [each, structuredClone(each.consumed)]));
      this.#backups.set(machine, { image: machine.image(), consumed });
      return;
    }
    this.#backups.delete(machine);
    await this.#pullPlug(machine);
    for (const [expectations, consumed] of backup.consumed) {
      expectations.consumed = consumed;
      expectations.excuse("receiver restored");
    }
    for (const { expectations, producer } of this.fleet.outOf(machine)) {
      expectations.excuse("sender restored");
      producer.forgetKeys();
    }
    for (const { courier } of this.fleet.sitesOf(machine)) courier.loseBundles();
    await machine.boot(backup.image);
    this.world.tally.count(machine === this.fleet.hub ? "hub restored" : "agent restored");
  }

  #damage(machine: Machine): void {
    const box = this.world.dice.pick(["outbox", "inbox"] as const);
    const lane = damageRow(machine.database, box, this.world.dice);
    if (!lane) return;
    const expectations = box === "inbox"
      ? this.fleet.into(machine).find(({ from }) => from.name === lane.peer)
      : this.fleet.outOf(machine).find(({ expectations }) => expectations.to.name === lane.peer)?.expectations;
    expectations!.excuse("damage", (_id, channel) => channel === lane.channel);
  }

  async #rotateKey(machine: Machine): Promise<void> {
    if (await machine.rotateKey(await this.#pullPlug(machine))) this.world.tally.count("key rotated");
    await machine.boot();
  }

  /** Longer than ids are remembered by age alone, and long enough afterwards for the chores to run. */
  async #longOutage(): Promise<void> {
    const { fleet, world: { dice, time, tally } } = this;
    for (const { network } of fleet.sites) network.setPlugged(false);
    await fleet.pass(100);
    // What is older than a node's memory of ids can bring repeats, as the manual says.
    this.#backups.clear();
    for (const { producer } of fleet.directions) producer.forgetKeys();
    time.leap(dice.pick([8, 8, 1000]) * DAY_MS);
    await fleet.pass(2000);
    for (const { network } of fleet.sites) network.setPlugged(true);
    tally.count("long outage");
  }

  /** Stops a machine dead, and returns what its disk held at that instant. */
  async #pullPlug(machine: Machine): Promise<MachineImage> {
    const told = this.world.dice.pick([["agent", "hub"], []] as const);
    for (const { network } of this.fleet.sitesOf(machine)) network.cut(told);
    const image = machine.image();
    await machine.stop();
    return image;
  }
}
