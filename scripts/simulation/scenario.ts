import assert from "node:assert/strict";
import { MIB } from "../../src/base/bytes/bytes.ts";
import { DAY_MS } from "../../src/base/text/units.ts";
import { waitingIn } from "../../src/health/status.ts";
import { totalOf } from "../../src/messages/mailbox.ts";
import { checkAllAccountedFor, purgeDeadLetters } from "./accounting.ts";
import { Faults } from "./faults.ts";
import { Fleet } from "./fleet.ts";
import { checkSpool, sendToGroup } from "./group_producer.ts";
import { checkHistory, replayOne } from "./history_checks.ts";
import { checkAttempts, checkNamedCauses, excessOf } from "./invariants.ts";
import { CHANNELS, type NewMachine } from "./new_fleet.ts";
import { checkNoEarlyOutcome, checkOutcomes } from "./outcome_checks.ts";
import { checkQuietLane, checkRoom, endStandoff } from "./room.ts";
import { hasOwnWaiting } from "./tables.ts";
import type { World } from "./world.ts";

/** Most bugs take only a few faults to show, and a short run is also easier to read. */
const STEPS = [6, 6, 10, 10, 16, 32];
const DRAIN_SECONDS = 600;
/** Longer than anything is kept, the audit log included. */
const YEARS_MS = 7 * 365 * DAY_MS;
/** Dead letters can fill a small store, and then nothing drains until a person comes. */
const PURGE_EVERY_SECONDS = 90;
/** Long enough for the chore that fills gaps to have begun. */
const RESEND_MS = 2000;
const CHORE_ROUNDS = 5;

/** One seed: traffic under faults, then a calm in which all has to drain, then years in which all has to be forgotten. */
export class Scenario {
  readonly #fleet: Fleet;

  constructor(private readonly world: World, private readonly whenNew: ReadonlyMap<string, NewMachine>) {
    this.#fleet = new Fleet(world);
  }

  async run(): Promise<void> {
    const { machines, sites } = this.#fleet;
    try {
      for (const machine of machines) await machine.boot(this.whenNew.get(machine.name));
      await this.#fleet.setUpChannels();
      for (const { network } of sites) network.start();
      await this.#storm();
      await this.#calm();
      await this.#drain();
      if (this.#isHubCramped() && this.world.dice.chance(0.25)) await this.#flood();
      if (this.#fleet.followsUp) await this.#followUp();
      await this.#account();
      await this.#age();
    } finally {
      for (const { network } of sites) network.stop();
      for (const machine of machines) await machine.stop();
    }
  }

  async #storm(): Promise<void> {
    const { dice } = this.world;
    const fleet = this.#fleet;
    const faults = new Faults(fleet, this.world);
    for (let left = dice.pick(STEPS); left > 0; left--) {
      dice.pick(fleet.directions).producer.produce();
      if (fleet.followsUp) this.#askOrSendToGroup();
      // The short pauses let a fault fall between a commit and its ACK.
      await fleet.pass(dice.pick([0, 1, 3, 10, 40, 200, 1500]));
      if (!dice.chance(0.6)) continue;
      await faults.inject();
      const machine = dice.pick(fleet.machines);
      await checkAttempts(machine);
      checkRoom(machine);
      if (fleet.followsUp) checkSpool(fleet.hub, this.world);
    }
    await faults.standStill();
    for (const { expectations } of fleet.directions) await checkNoEarlyOutcome(expectations);
  }

  #askOrSendToGroup(): void {
    const { dice } = this.world;
    const { hub, sites, asker } = this.#fleet;
    const { agent, network } = dice.pick(sites);
    if (dice.chance(0.3)) asker!.ask(agent, hub, network);
    if (dice.chance(0.3)) asker!.ask(hub, agent, network);
    if (dice.chance(0.25)) sendToGroup(this.#fleet, this.world);
  }

  async #calm(): Promise<void> {
    const fleet = this.#fleet;
    for (const { network } of fleet.sites) network.calm();
    if (!fleet.machines.some(({ wasRestored }) => wasRestored)) return;
    // Gaps are reported once on each stream, and a faulty link may have lost that frame alone, which TCP cannot.
    for (const { network } of fleet.sites) network.cut(["agent", "hub"]);
    await fleet.pass(1000);
  }

  #isHubCramped(): boolean {
    return this.#fleet.hub.run.services.local.store.db.space.maxBytes <= MIB;
  }

  async #flood(): Promise<void> {
    const fleet = this.#fleet;
    for (const { expectations } of fleet.directions) await purgeDeadLetters(expectations);
    // Streams that the faults have left half dead are replaced.
    for (const { network } of fleet.sites) network.cut(["agent", "hub"]);
    await fleet.pass(1000);
    await checkQuietLane(fleet, this.world);
    await this.#drain();
  }

  async #drain(): Promise<void> {
    const fleet = this.#fleet;
    for (const consumer of fleet.consumers.values()) consumer.setMode("working");
    for (let seconds = 0; !await this.#isDrained(); seconds++) {
      assert(seconds < DRAIN_SECONDS, "The faults have stopped, and the messages do not drain.");
      await fleet.pass(1000);
      if (seconds % PURGE_EVERY_SECONDS !== PURGE_EVERY_SECONDS - 1) continue;
      await checkNamedCauses(fleet, this.world);
      for (const { expectations } of fleet.directions) await purgeDeadLetters(expectations);
      if (seconds > PURGE_EVERY_SECONDS) await endStandoff(fleet, this.world);
    }
  }

  async #followUp(): Promise<void> {
    const { world } = this;
    const fleet = this.#fleet;
    const damaged = fleet.machines.filter(({ wasDamaged }) => wasDamaged);
    // It is a chore of each minute to tell a peer of damaged reports.
    for (const machine of damaged) await machine.hurryChores();
    if (damaged.length > 0 || fleet.machines.some(({ wasRestored }) => wasRestored)) {
      await fleet.pass(RESEND_MS);
      await this.#drain();
    }
    for (const { expectations } of fleet.directions) {
      await checkHistory(expectations, world);
      await checkOutcomes(expectations, world);
    }
    assert(!fleet.asker!.isWaiting, "Request: one has neither been answered nor timed out.");
    await replayOne(world.dice.pick(fleet.directions).expectations, world);
    await this.#drain();
    for (const machine of fleet.machines) checkSpool(machine, world);
  }

  async #account(): Promise<void> {
    const fleet = this.#fleet;
    for (const { expectations } of fleet.directions) await checkAllAccountedFor(expectations);
    for (const machine of fleet.machines) checkRoom(machine);
    await checkNamedCauses(fleet, this.world);
  }

  async #isDrained(): Promise<boolean> {
    for (const { database, run: { services } } of this.#fleet.machines) {
      const incoming = (await services.inbox.lanes()).filter(({ channel }) => CHANNELS.includes(channel));
      const waiting = waitingIn(await services.outbox.lanes()) + totalOf(incoming, "ready") +
        totalOf(incoming, "leased");
      if (waiting > 0 || (this.#fleet.followsUp && hasOwnWaiting(database))) return false;
    }
    return true;
  }

  async #age(): Promise<void> {
    const { time } = this.world;
    const fleet = this.#fleet;
    for (const { courier } of fleet.sites) if (courier.hasCarried) await courier.settleUp();
    // A dead letter that nobody looks at must not keep anything else in the store.
    for (const { run: { services } } of this.world.dice.chance(0.5) ? fleet.machines : []) {
      for (const box of [services.outbox, services.inbox]) await time.finish(box.purge({}, "simulation"));
    }
    // The purges are outcomes too, and their reports have to arrive before the years pass.
    if (fleet.followsUp) await this.#drain();
    // The audit log goes by the calendar too, which the faults may have set back.
    for (const { clock } of fleet.machines) clock.wallOffsetMs = Date.UTC(3000, 0);
    time.leap(YEARS_MS);
    let excess: string | undefined;
    for (let round = 0; round < CHORE_ROUNDS; round++) {
      // A node forgets ids only once a heartbeat has told it what its peer still holds. A hub says so in its second.
      await fleet.pass(round === 0 ? 1100 : 4000);
      for (const machine of fleet.machines) await machine.hurryChores();
      await fleet.pass(100);
      excess = await this.#excess();
      if (!excess) return;
      time.leap(DAY_MS);
    }
    assert.fail(`Promise 10: ${excess}`);
  }

  async #excess(): Promise<string | undefined> {
    for (const machine of this.#fleet.machines) {
      const excess = await excessOf(machine, this.#fleet, this.whenNew.get(machine.name)!);
      if (excess) return excess;
    }
    return undefined;
  }
}
