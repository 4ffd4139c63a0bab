// Setting up a store costs more than most of a seed, so it is done once, and every seed starts from a copy.
import { HUB } from "../../src/base/message/delivery.ts";
import { Dice } from "./dice.ts";
import { Machine, type MachineImage } from "./machine.ts";
import { countRows } from "./tables.ts";
import { Tally } from "./tally.ts";
import { VirtualTime } from "./virtual_time.ts";

export const SITES = ["site-1", "site-2", "site-3"];
export const CHANNELS = ["alarms", "orders", "readings"];
/** The consumers of a channel that has some. */
export const CONSUMERS = ["ehr", "archive"];
/** The channel that drops its oldest messages when the store is full. */
export const DROPPING_CHANNEL = "readings";

/** A node that has been set up, and has carried nothing. */
export interface NewMachine extends MachineImage {
  readonly databaseBytes: number;
  readonly rowCounts: ReadonlyMap<string, number>;
}

let fleet: Promise<ReadonlyMap<string, NewMachine>> | undefined;

/** A hub and the agents that have joined it, by name. The first call builds them in `root`. */
export function newFleet(root: string): Promise<ReadonlyMap<string, NewMachine>> {
  fleet ??= setUp(root);
  return fleet;
}

async function setUp(root: string): Promise<Map<string, NewMachine>> {
  const time = new VirtualTime();
  const world = { time, dice: new Dice(0), tally: new Tally(), root, failures: [] };
  const machines = [HUB, ...SITES].map((name) => new Machine(name, "", world));
  for (const machine of machines) {
    await machine.boot();
    await time.finish(machine.run.services.channels.add(DROPPING_CHANNEL, { drop_oldest: true }, "simulation"));
  }
  const { peers, enrolment } = machines[0]!.run.services;
  for (const { name: id, run } of machines.slice(1)) {
    const peer = await time.finish(peers.addPeer({ peer_id: id, scopes: ["tunnel:connect"] }, "simulation"));
    const bundleKey = enrolment.bundleKey(peer).toHex();
    await time.finish(run.services.self.update("join", "simulation", () => ({ id, bundleKey })));
  }
  // A node lays down its reserve in its first lull.
  await time.pass(2000);
  for (const machine of machines) await machine.stop();
  return new Map(machines.map((each) => [each.name, {
    ...each.image(),
    databaseBytes: Deno.statSync(each.database).size,
    rowCounts: countRows(each.database),
  }]));
}
