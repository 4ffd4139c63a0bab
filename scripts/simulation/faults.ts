import { DAY_MS } from "../../src/base/text/units.ts";
import { OUTCOMES } from "../../src/base/message/own_channels.ts";
import { MAX_SPAN } from "../../src/messages/table/runs.ts";
import type { Consumed, Expectations } from "./expectations.ts";
import type { Direction, Fleet } from "./fleet.ts";
import { checkNamedCauses } from "./invariants.ts";
import type { Machine, MachineImage } from "./machine.ts";
import { CHANNELS } from "./new_fleet.ts";
import { damageRow, laneRows } from "./tables.ts";
import type { World } from "./world.ts";

/** Each as often as it is likely. */
const FAULTS = [
  ...["weather", "weather", "cut", "cut", "silence", "unplug", "consumer", "consumer", "clock", "standstill"],
  ...["crash", "crash", "restore", "restore", "restore", "damage", "damage", "rotation", "bundle", "bundle", "outage"],
  "backlog",
] as const;
type Fault = (typeof FAULTS)[number];

interface Backup {
  readonly image: MachineImage;
  readonly consumed: ReadonlyMap<Expectations, Consumed>;
  /** How many messages the machine had accepted for each of its peers. */
  readonly sent: ReadonlyMap<Expectations, number>;
}

/** Does harm to a fleet. A seed has only some kinds of fault, so that each of them comes often and they meet. */
export class Faults {
  readonly #kinds: Fault[];
  readonly #backups = new Map<Machine, Backup>();
  #hasBuiltBacklog = false;

  constructor(private readonly fleet: Fleet, private readonly world: World) {
    const chosen = [...new Set(FAULTS)].filter((kind) =>
      kind === "weather" || world.dice.chance(kind === "backlog" ? 0.25 : 0.5)
    );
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
      consumer: () => {
        const mode = dice.pick(["working", "away", "away", "abandoning"] as const);
        this.fleet.consumers.get(machine)!.setMode(mode, dice.pick(["all", "one"]));
      },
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
      bundle: () => {
        this.fleet.asker?.noteTimeLost(agent);
        return courier.travel();
      },
      backlog: () => this.#buildBacklog(dice.pick(this.fleet.outOf(machine))),
      outage: () => this.#longOutage(),
    };
    this.#holdUpResends();
    await faults[dice.pick(this.#kinds)]();
  }

  /** Leaves everything as it is for over a minute. Then each node has to say why its messages wait. */
  async standStill(): Promise<void> {
    this.#holdUpResends();
    // In leaps, so that the nodes look at their lanes a few times, but need not beat for every second.
    for (const leapMs of [35_000, 10_000, 60_000]) {
      this.world.time.leap(leapMs);
      await this.fleet.pass(20);
    }
    await checkNamedCauses(this.fleet, this.world);
  }

  #holdUpResends(): void {
    for (const { expectations } of this.fleet.directions) expectations.noteResendHeldUp();
  }

  async #crash(machine: Machine): Promise<void> {
    const { dice, time, tally } = this.world;
    const image = await this.#pullPlug(machine);
    this.fleet.asker?.noteCrash(machine);
    // A board with no battery starts again in 1970.
    if (dice.chance(0.5)) {
      this.fleet.asker?.noteTimeLost(machine);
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
      const sent = new Map(
        this.fleet.outOf(machine).map(({ expectations }) => [expectations, expectations.accepted.size]),
      );
      this.#backups.set(machine, { image: machine.image(), consumed, sent });
      return;
    }
    this.#backups.delete(machine);
    await this.#pullPlug(machine);
    machine.wasRestored = true;
    this.fleet.asker?.noteTimeLost(machine);
    for (const [expectations, consumed] of backup.consumed) expectations.noteReceiverRestored(consumed);
    for (const { expectations, producer } of this.fleet.outOf(machine)) {
      expectations.noteSenderRestored(backup.sent.get(expectations)!);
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
    machine.wasDamaged = true;
    if (lane.channel === OUTCOMES) {
      this.fleet.into(machine).find(({ from }) => from.name === lane.peer)!.excuse("report damaged");
    }
    const expectations = box === "inbox"
      ? this.fleet.into(machine).find(({ from }) => from.name === lane.peer)
      : this.fleet.outOf(machine).find(({ expectations }) => expectations.to.name === lane.peer)?.expectations;
    expectations!.excuse("damage", (_id, channel) => channel === lane.channel);
  }

  /** Unplugs a lane, and sends it small rows until it has enough for them to be folded. */
  async #buildBacklog({ expectations: { from, to }, producer }: Direction): Promise<void> {
    const { fleet, world: { dice, time, tally } } = this;
    if (this.#hasBuiltBacklog) return;
    this.#hasBuiltBacklog = true;
    const { network } = fleet.sitesOf(from === fleet.hub ? to : from)[0]!;
    network.setPlugged(false);
    const channel = dice.pick(CHANNELS);
    for (let sent = 0; sent < MAX_SPAN + 32;) {
      const count = dice.pick([1, 3, 20, 30]);
      await time.finish(producer.sendPlain(channel, count, dice.between(0, 60)));
      // The run then has to skip this one's sequence.
      if (dice.chance(0.1)) producer.produce();
      sent += count;
    }
    const countRows = (): number => laneRows(from.database, "outbox").reduce((sum, { rows }) => sum + rows, 0);
    const unfolded = countRows();
    await fleet.pass(1600);
    if (countRows() < unfolded) tally.count("backlog folded");
    network.setPlugged(dice.chance(0.5));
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
