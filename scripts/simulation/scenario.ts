import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { KIB } from "../../src/base/bytes/bytes.ts";
import { HUB } from "../../src/base/message/delivery.ts";
import { messageOf } from "../../src/base/errors.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { Dice } from "./dice.ts";
import { CALM } from "./faulty_link.ts";
import { makeFilesInstant } from "./instant_files.ts";
import { Machine } from "./machine.ts";
import { Network, SITE } from "./network.ts";
import type { Tally } from "./tally.ts";
import { POISON_BYTES, Traffic } from "./traffic.ts";
import { VirtualTime } from "./virtual_time.ts";

const STEPS = 40;
const DRAIN_SECONDS = 600;

/** Runs one seed on real SQLite, with fake time and a fake link. Throws, naming the seed, if a promise is broken. */
export async function simulate(seed: number, tally: Tally): Promise<void> {
  using _files = makeFilesInstant();
  // In memory where possible: the crashes here lose what was not committed, and the disk's speed adds nothing.
  const root = Deno.makeTempDirSync({
    prefix: "stowline-simulation-",
    dir: existsSync("/dev/shm") ? "/dev/shm" : undefined,
  });
  try {
    await new Scenario(seed, root, tally).run();
  } catch (cause) {
    throw new Error(`Seed ${seed} failed (npm run simulate -- --seed ${seed}): ${messageOf(cause)}`, { cause });
  } finally {
    Deno.removeSync(root, { recursive: true });
  }
}

class Scenario {
  readonly #time = new VirtualTime();
  readonly #dice: Dice;
  readonly #machines: [agent: Machine, hub: Machine];
  /** Each at the index of the machine that receives it. */
  readonly #traffic: [toAgent: Traffic, toHub: Traffic];
  readonly #network: Network;

  constructor(seed: number, root: string, private readonly tally: Tally) {
    const dice = this.#dice = new Dice(seed);
    const kind = dice.pick(["ordinary", "ordinary", "ordinary", "cramped", "cramped", "large"]);
    // One counted failure is the end of a message, so an outage that counts as one shows.
    const common = `storage.max_bytes = "${kind === "cramped" ? "1MiB" : "64MiB"}"\noutbox.max_attempts = 1\n`;
    const agent = new Machine("agent", root, common, this.#time, dice);
    const hub = new Machine("hub", root, `${common}limits.max_metadata_bytes = ${POISON_BYTES - 1}`, this.#time, dice);
    const shape = {
      maxPayloadBytes: kind === "cramped" ? 30 * KIB : 300,
      largeChance: kind === "large" ? 0.01 : 0,
      poisonChance: 0.03,
    };
    this.#machines = [agent, hub];
    this.#traffic = [
      new Traffic(hub, agent, SITE, shape, dice, tally),
      new Traffic(agent, hub, HUB, shape, dice, tally),
    ];
    this.#network = new Network(agent, hub, this.#time, dice, tally);
  }

  async run(): Promise<void> {
    for (const index of [0, 1] as const) await this.#boot(index);
    const dialling = this.#network.keepDialling();
    try {
      for (let step = 0; step < STEPS; step++) {
        for (const traffic of this.#traffic) if (this.#dice.chance(0.6)) traffic.produce();
        // The short pauses let a fault fall between a commit and its ACK.
        await this.#pass(this.#dice.pick([0, 1, 3, 10, 40, 200, 1500]));
        if (this.#dice.chance(0.45)) await this.#injectFault();
      }
      await this.#drain();
    } finally {
      this.#network.stop();
      for (const machine of this.#machines) await machine.stop();
      await this.#time.finish(dialling);
    }
  }

  async #boot(index: 0 | 1): Promise<void> {
    await this.#machines[index].boot();
    this.#traffic[index].startConsumer();
  }

  async #pass(durationMs: number): Promise<void> {
    await this.#time.pass(durationMs);
    for (const traffic of this.#traffic) await traffic.checkWaiting();
    for (const { errors } of this.#machines) assert.deepEqual(errors, [], `A node logged an error: ${errors[0]}`);
  }

  async #injectFault(): Promise<void> {
    const [dice, network, { tally }] = [this.#dice, this.#network, this];
    const index = dice.pick([0, 1] as const);
    const machine = this.#machines[index];
    switch (
      dice.pick(["weather", "weather", "cut", "cut", "silence", "crash", "clock", "consumer", "consumer", "outage"])
    ) {
      case "weather": {
        const rate = (): number => dice.pick([0, 0, 0.05, 0.3]);
        network.weather = {
          loss: rate(),
          duplicates: rate(),
          overtaking: rate(),
          maxDelayMs: dice.pick([2, 30, 400, 2500]),
        };
        return;
      }
      case "cut":
        if (network.links.length > 0) tally.count("cut");
        return network.links.forEach((link) => link.cut(dice.pick([["agent", "hub"], ["agent"], ["hub"], []])));
      case "silence":
        if (network.links.length > 0) tally.count("one-way silence");
        return network.links.forEach((link) => link[machine.name].muted = true);
      case "crash":
        tally.count("crash");
        for (const link of network.links) link.cut(dice.pick([["agent", "hub"], []]));
        await machine.crash();
        if (dice.chance(0.5)) {
          [machine.clock.bootedMs, machine.clock.wallOffsetMs] = [this.#time.nowMs, -this.#time.nowMs];
        }
        return await this.#boot(index);
      case "clock":
        tally.count("clock jump");
        machine.clock.wallOffsetMs = Math.max(
          0,
          machine.clock.wallOffsetMs + dice.pick([-1, 1]) * dice.pick([30, 20_000]) * DAY_MS,
        );
        return;
      case "consumer":
        this.#traffic[index].consumerPaused = !this.#traffic[index].consumerPaused;
        return;
      default:
        if (dice.chance(0.25)) await this.#longOutage();
    }
  }

  /** Longer than ids are remembered by age alone, and long enough afterwards for the chores to prune them. */
  async #longOutage(): Promise<void> {
    this.tally.count("long outage");
    this.#network.isUp = false;
    for (const link of this.#network.links) link.cut(["agent", "hub"]);
    await this.#pass(100);
    this.#time.nowMs += 8 * DAY_MS;
    await this.#pass(2000);
    this.#network.isUp = true;
  }

  async #drain(): Promise<void> {
    this.#network.weather = CALM;
    for (const traffic of this.#traffic) traffic.consumerPaused = false;
    for (let seconds = 0;; seconds++) {
      await this.#pass(1000);
      if (await this.#traffic[0].isDrained() && await this.#traffic[1].isDrained()) break;
      assert(seconds < DRAIN_SECONDS, "The faults have stopped, and the messages do not drain.");
    }
    for (const traffic of this.#traffic) await traffic.checkEnd(this.#time.nowMs);
  }
}
